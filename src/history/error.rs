//! What can go wrong in a question to the history.

use crate::storage::log;
use crate::storage::sql;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    OutOfRange(&'static str),
    #[error("{0} is not in the history")]
    NotFound(String),
    /// A query needs more rows or memory than it may have.
    #[error("{0}")]
    TooLarge(String),
    #[error(transparent)]
    Sql(#[from] sql::Error),
    #[error(transparent)]
    Store(#[from] log::Error),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(error.into())
    }
}
