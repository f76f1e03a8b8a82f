//! The failures of the blob store.

use super::key::MAX_KEY_LENGTH;
use crate::base::files::is_disk_full;
use crate::base::size::Size;
use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk is full: {0}")]
    DiskFull(String),
    #[error("the cache is full: uploads and downloads in progress hold its {0} (cache.max_size)")]
    CacheFull(Size),
    #[error("the name is {0} bytes long; the limit is {MAX_KEY_LENGTH}")]
    KeyTooLong(usize),
    #[error("the stored data is damaged and has been dropped")]
    Damaged,
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if is_disk_full(&error) { Self::DiskFull(error.to_string()) } else { Self::Io(error) }
    }
}
