//! The failures of fetching and pushing assets.

use crate::cache;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Only `Invalid` and `Cache` fail the call. The rest concern the asset, and go into the reply.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Cache(Arc<cache::Error>),
    #[error("{0}")]
    NotFound(String),
    /// The settings, the caller's permissions or the host do not allow the download.
    #[error("{0}")]
    Denied(String),
    /// The download broke off, or brought the wrong content.
    #[error("{0}")]
    Failed(String),
    /// A limit on size, space or the number of downloads is reached.
    #[error("{0}")]
    TooMuch(String),
    #[error("the download took more than {0:?}")]
    Late(Duration),
}

impl From<cache::Error> for Error {
    fn from(error: cache::Error) -> Self {
        Self::Cache(error.into())
    }
}

/// The only file that assets use themselves is the one that a download passes through.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::TooMuch(format!("cannot keep the download: {error}"))
    }
}
