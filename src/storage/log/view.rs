//! Views: how domains derive their tables from the log.

use super::damage::ItemKind;
use super::error::Error;
use super::record::Record;
use super::writer::Writer;
use std::time::Duration;

/// Keeps tables in step with the log. Its methods run on the committer's thread.
///
/// An error for a damaged or oversized row is reported, and the rest of that call is left undone. So a view should
/// pass over such a row itself wherever it can. Any other error from [`Self::apply`] stops the daemon.
pub trait View: Send {
    /// Takes in a new record. After a crash, and when indices are rebuilt, it sees a record again, which must change
    /// nothing.
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error>;

    /// Removes from the tables what only these records, the oldest, put there.
    fn forget(&self, _records: &[Record], _tables: &mut Writer) -> Result<(), Error> {
        Ok(())
    }

    /// Runs every few seconds, for state that has a bound of its own.
    fn upkeep(&self, _now: Duration, _tables: &mut Writer) -> Result<(), Error> {
        Ok(())
    }
}

/// All views, and the writer that they share.
pub(super) struct Views {
    pub views: Vec<Box<dyn View>>,
    pub tables: Writer,
}

impl Views {
    pub fn apply(&mut self, record: &Record) -> Result<(), Error> {
        self.run_each(Some(record.sequence), |view, tables| view.apply(record, tables))
    }

    pub fn forget(&mut self, records: &[Record]) -> Result<(), Error> {
        let first = records.first().map(|record| record.sequence);
        self.run_each(first, |view, tables| view.forget(records, tables))
    }

    pub fn upkeep(&mut self, now: Duration) -> Result<(), Error> {
        self.run_each(None, |view, tables| view.upkeep(now, tables))
    }

    /// Runs `step` for each view. A bad row would fail it again at every start, so that is reported and stops nothing.
    fn run_each(
        &mut self,
        sequence: Option<u64>,
        step: impl Fn(&dyn View, &mut Writer) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for view in &self.views {
            match step(view.as_ref(), &mut self.tables) {
                Err(Error::Damaged(why) | Error::TooLarge(why)) => {
                    self.tables.log().damage.report(ItemKind::Unapplied, sequence, why);
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
