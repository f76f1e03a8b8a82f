//! The failures of the cache.

use crate::base::memory::Busy;
use crate::base::size::Size;
use crate::storage::blobs;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    #[error("{0} is not in the cache")]
    NotFound(String),
    #[error("{0}; upload what a tree names before the tree")]
    Incomplete(String),
    #[error("the offset {offset} lies outside the {size} bytes of the blob")]
    OutOfRange { offset: i64, size: u64 },
    #[error("the content is larger than {0}, the most that the cache takes at once (half of cache.max_size)")]
    TooLarge(Size),
    #[error("the cache cannot hold all chunks of the blob beside it; raise cache.max_size")]
    NoRoomForChunks,
    #[error("the batch has no room for it; use ByteStream")]
    BatchFull,
    /// Something else changed what the call depends on. Starting over may work.
    #[error("{0}")]
    Overtaken(&'static str),
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error(transparent)]
    Store(#[from] blobs::Error),
}

impl Error {
    /// Whether the error means that something is not in the cache. Damaged data has been dropped by the time it is
    /// reported, so it is absent too.
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::NotFound(_) | Self::Store(blobs::Error::Damaged))
    }
}
