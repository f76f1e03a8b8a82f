//! Typed tables: their keys, scans, limits and long values.

use super::*;
use crate::storage::log::table::{MAX_KEY, MAX_ROW};

const LISTS: Table<(Name, u64), String> = Table::state(StateSpace::BuildsByBucket);
const TEXTS: Table<&str, String> = Table::state(StateSpace::Tokens);
const LAYOUTS: [Layout; 3] = [Layout::Counted, Layout::EndsShort, Layout::Bare];

fn long_key(layout: Layout) -> LongKey<String> {
    LongTable::<u8, String>::state(StateSpace::Builds, layout).key(b'0' + layout as u8)
}

fn put_long(store: &Store, key: &LongKey<String>, text: &String) -> Result<Appended, Error> {
    let mut changes = Changes::default();
    changes.put_long(key, text);
    store.change(changes).wait()
}

#[test]
fn a_scan_stays_within_its_prefix() {
    let test = TestLog::new(options(ROOMY));
    let log = &test.store.log;
    test.store.put(TEXTS.key("a"), &"other table".into());
    for (name, number) in [("a", 256), ("a", 2), ("ab", 1), ("b", 3)] {
        test.store.put(LISTS.key((Name(name), number)), &format!("{name}{number}")).wait().unwrap();
    }
    let list = LISTS.within(Name("a"));
    let values: Vec<_> = list.scan(log).map(|row| row.unwrap().value().unwrap()).collect();
    assert_eq!(values, ["a2", "a256"]);
    assert_eq!([2, 3, 257].map(|from| list.first_key_from(log, from).unwrap()), [Some(2), Some(256), None]);
    assert_eq!([1, 255, 256].map(|to| list.last_key_up_to(log, to).unwrap()), [None, Some(2), Some(256)]);
    assert_eq!(LISTS.names(log, 9).unwrap(), ["a", "ab", "b"]);
    assert_eq!(LISTS.names(log, 2).unwrap(), ["a", "ab"]);
    assert!(LISTS.within(Name("c")).is_empty(log).unwrap());
    assert_eq!(log.dump_tables()[0], r"state ka\x00\x00\x00\x00\x00\x00\x00\x00\x02 \x01\x02a2");
}

#[test]
fn a_row_over_the_limits_is_refused_with_its_whole_change() {
    let test = TestLog::new(options(ROOMY));
    let put = |key_length: usize, row_length: usize| {
        let mut changes = Changes::default();
        changes.put(LISTS.key((Name(&format!("{key_length} {row_length}")), 0)), &String::new());
        // A key begins with its space, and the value with a version and three bytes of length.
        changes.put(TEXTS.key(&"k".repeat(key_length - 1)), &"v".repeat(row_length - key_length - 4));
        test.store.change(changes).wait()
    };
    assert!(put(MAX_KEY, MAX_ROW).is_ok());
    assert!(matches!(put(MAX_KEY + 1, MAX_ROW), Err(Error::TooLarge(_))));
    assert!(matches!(put(10, MAX_ROW + 1), Err(Error::TooLarge(_))));
    assert_eq!(test.store.log.dump_tables().len(), 2);
    let too_long = put_long(&test.store, &long_key(Layout::Bare), &"v".repeat(256 * 3000));
    assert!(matches!(too_long, Err(Error::TooLarge(_))));
    assert!(test.store.put(INDEXED.key(0), &()).wait().is_err());
}

#[test]
fn long_values_come_back_in_every_layout_and_go_whole() {
    let test = TestLog::new(options(ROOMY));
    for layout in LAYOUTS {
        // With its version and its length, a text of 2996 bytes fills a piece.
        for length in [0, 2995, 2996, 2997, 5996, 60_000] {
            let text = "v".repeat(length);
            put_long(&test.store, &long_key(layout), &text).unwrap();
            assert_eq!(test.store.log.get_long(&long_key(layout)).unwrap(), Some(text));
            let mut changes = Changes::default();
            changes.remove_long(long_key(layout));
            test.store.change(changes).wait().unwrap();
            assert_eq!(test.store.log.dump_tables(), [""; 0]);
        }
    }
}

#[test]
fn each_layout_keeps_its_bytes() {
    let test = TestLog::new(options(ROOMY));
    let text = "v".repeat(2996);
    for layout in LAYOUTS {
        put_long(&test.store, &long_key(layout), &text).unwrap();
    }
    let rows: Vec<_> = test.store.log.dump_tables().iter().map(|row| row.replace(&text, "TEXT")).collect();
    let expected = [
        r"state q0\x00\x00 \x01\x00\x01\xfb\xb8\x0b\x01\xfb\xb4\x0bTEXT",
        r"state q1\x00\x00 \x01\xfb\xb8\x0b\x01\xfb\xb4\x0bTEXT",
        r"state q1\x00\x01 \x01\x00",
        r"state q2\x00 \x01\xfb\xb4\x0bTEXT",
    ];
    assert_eq!(rows, expected);
}

#[test]
fn a_long_value_without_its_first_or_last_piece_is_absent_and_one_with_a_gap_is_damaged() {
    let test = TestLog::new(options(ROOMY));
    let log = &test.store.log;
    for layout in LAYOUTS {
        let key = long_key(layout);
        for missing in 0..3 {
            put_long(&test.store, &key, &"v".repeat(7000)).unwrap();
            let pieces = log.piece_keys(key.start.space, &key.start.bytes).unwrap();
            log.state.remove(&pieces[missing]).unwrap();
            match log.get_long(&key) {
                Err(Error::Damaged(_)) => assert_eq!(missing, 1),
                outcome => assert!(missing != 1 && outcome.unwrap().is_none()),
            }
        }
    }
    assert!(test.store.warnings()[0].contains("3 rows of the table Builds"));
}
