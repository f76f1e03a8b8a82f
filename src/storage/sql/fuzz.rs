//! Mutated statements for the translation of the time idiom.

use super::idiom::for_sqlite;
use crate::base::fuzzing;

#[test]
fn the_time_idiom() {
    let samples = [
        "SELECT extract(epoch from now() - interval '24 hours') /* a */, 'extract(', [b] -- c",
        "SELECT EXTRACT ( EPOCH FROM (current_timestamp + INTERVAL '1 week 1.5h' - interval '2d') ) AS \"é\"",
    ];
    fuzzing::text(&samples, |sql| {
        let translated = for_sqlite(sql);
        assert_eq!(for_sqlite(&translated), translated);
        let quoted = format!("SELECT '{}'", sql.replace('\'', "''"));
        assert_eq!(for_sqlite(&quoted), quoted);
        translated != sql
    });
}
