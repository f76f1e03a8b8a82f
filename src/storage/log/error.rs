use crate::base::files::is_disk_full;
use std::io;

/// It can be cloned, because all entries of a group share their fate.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk is full: {0}")]
    DiskFull(String),
    #[error("the log's database failed: {0}")]
    Database(String),
    #[error("{0}")]
    Io(String),
    #[error("the log holds damaged data: {0}")]
    Damaged(String),
    /// A backup is unusable.
    #[error("{0}")]
    Backup(String),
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
