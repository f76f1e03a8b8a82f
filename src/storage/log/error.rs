//! What can go wrong in the log.

use crate::base::files::is_disk_full;
use std::io;

/// An error of the log. It can be cloned, because all entries of a group share their fate.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk is full: {0}")]
    DiskFull(String),
    /// sled has failed, and does not recover until it is opened again.
    #[error("the log's database failed: {0}")]
    Database(String),
    #[error("{0}")]
    Io(String),
    #[error("the log holds damaged data: {0}")]
    Damaged(String),
    /// A row is over the limits of a table. Domains bound what they store, so this is a bug.
    #[error("{0}")]
    TooLarge(String),
    /// A backup is unusable.
    #[error("{0}")]
    Backup(String),
    /// The log is opening, being rebuilt or broken, for this reason. The call may be tried again.
    #[error("the event log is unavailable: {0}")]
    Unavailable(String),
    #[error("the daemon is stopping")]
    Closed,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if is_disk_full(&error) { Self::DiskFull(error.to_string()) } else { Self::Io(error.to_string()) }
    }
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        Self::Database(error.to_string())
    }
}

/// Lets work that must go on pass over a damaged value. The read that failed has reported the damage already.
pub trait UnlessDamaged {
    /// Turns [`Error::Damaged`] into `None`, and keeps every other error.
    fn unless_damaged(self) -> Self;
}

impl<T> UnlessDamaged for Result<Option<T>, Error> {
    fn unless_damaged(self) -> Self {
        match self {
            Err(Error::Damaged(_)) => Ok(None),
            outcome => outcome,
        }
    }
}
