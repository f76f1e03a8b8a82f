//! Why a question has no answer.

use crate::base::text::quote;
use crate::{cache, history};
use std::sync::Arc;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the invocation {} is not in the history. It appears with its first call to this daemon, so a build that has \
         just begun may need a moment, and it goes when it is older than `history.max_age` or pushed out by \
         `history.max_size`",
        quote(.0)
    )]
    NoBuild(String),
    #[error("neither the action {0} nor its result is in the cache: they have been evicted, or were never uploaded")]
    NoAction(String),
    #[error("the blob {0} is not in the cache: it has been evicted, or was never uploaded")]
    NoBlob(String),
    #[error(transparent)]
    Cache(#[from] cache::Error),
    /// It is shared because several callers may wait for one computation of the trends.
    #[error(transparent)]
    History(#[from] Arc<history::Error>),
}

impl From<history::Error> for Error {
    fn from(error: history::Error) -> Self {
        Self::History(Arc::new(error))
    }
}
