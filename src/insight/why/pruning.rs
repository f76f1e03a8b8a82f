//! Keeps the notes within their limits of age and size. Rows go by whole days of last use, the oldest first.

use super::notes::Notes;
use crate::base::time::DAY;
use std::time::Duration;

/// The tables that have the column `day`.
const TABLES: [&str; 5] = ["misses", "outputs", "slots", "actions", "nodes"];

/// The limits of the notes.
pub struct Options {
    pub max_size: u64,
    /// How long a note is kept after its last use.
    pub max_age: Duration,
}

impl Notes<'_> {
    /// Removes the notes that are older than `max_age`.
    pub fn prune_by_age(self, options: &Options) -> rusqlite::Result<()> {
        // One more day is kept, since `max_age` need not end at midnight.
        self.keep_latest_days(self.days_within(options.max_age) + 1)
    }

    /// If the notes exceed `max_size`, removes the oldest until a quarter of it is free.
    pub fn prune_by_size(self, options: &Options) -> rusqlite::Result<()> {
        if self.used_bytes()? > options.max_size {
            let mut days = self.days_within(options.max_age);
            while days > 0 && self.used_bytes()? > options.max_size / 4 * 3 {
                days = days * 2 / 3;
                self.keep_latest_days(days)?;
            }
        }
        // The file can exceed the limit without any pruning, since rewriting a long row leaves free pages too.
        if self.file_bytes()? > options.max_size {
            // The pragma frees one page for each step of its statement. What it cannot free is left for the next time.
            let mut vacuum = self.connection.prepare("PRAGMA incremental_vacuum")?;
            let mut steps = vacuum.query([])?;
            while let Ok(Some(_)) = steps.next() {}
        }
        Ok(())
    }

    /// How many days lie within `max_age`, today included.
    fn days_within(self, max_age: Duration) -> u32 {
        let earlier_days = (max_age.as_secs() / DAY.as_secs()).min(self.today.into());
        earlier_days as u32 + 1
    }

    /// Removes all rows but those of the latest `days` days, today included.
    fn keep_latest_days(self, days: u32) -> rusqlite::Result<()> {
        // Keeping none also removes the rows of days to come, which a clock that was set back leaves behind.
        let first_kept = if days == 0 { u32::MAX } else { (self.today + 1).saturating_sub(days) };
        for table in TABLES {
            self.run(&format!("DELETE FROM {table} WHERE day < ?"), [first_kept])?;
        }
        Ok(())
    }

    fn file_bytes(self) -> rusqlite::Result<u64> {
        Ok((self.pragma("page_count")? * self.pragma("page_size")?) as u64)
    }

    fn used_bytes(self) -> rusqlite::Result<u64> {
        let used_pages = self.pragma("page_count")? - self.pragma("freelist_count")?;
        Ok((used_pages * self.pragma("page_size")?) as u64)
    }

    fn pragma(self, name: &str) -> rusqlite::Result<i64> {
        self.connection.pragma_query_value(None, name, |row| row.get(0))
    }
}
