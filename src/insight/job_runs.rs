//! The figures of a data build's job run that its state does not hold as fields.

use crate::proto::buildyard::JobRunState;

impl JobRunState {
    /// How long the job ran, or `None` unless it has both begun and ended.
    pub fn duration_seconds(&self) -> Option<f64> {
        let nanoseconds = self.end_time?.saturating_sub(self.start_time?);
        Some(nanoseconds.max(0) as f64 / 1e9)
    }
}
