//! What can go wrong while a file follows the log.

use crate::storage::{log, sql};
use std::io;

#[derive(Debug, thiserror::Error)]
pub enum FollowError {
    /// The file is sound, but is of another version or log, or ahead of this log.
    #[error("the SQL file does not fit the log: {0}")]
    Mismatch(String),
    /// A step of an upgrade failed on a file that is not damaged. The file is kept as it was before that step.
    #[error("the SQL file cannot be upgraded: {0}")]
    Upgrade(rusqlite::Error),
    #[error(transparent)]
    Sql(#[from] sql::Error),
    #[error(transparent)]
    Log(#[from] log::Error),
}

impl FollowError {
    /// Converts this into the error of a domain, which has variants for SQL and for the log.
    pub fn into_domain<E: From<sql::Error> + From<log::Error>>(self) -> E {
        match self {
            Self::Sql(error) => error.into(),
            Self::Log(error) => error.into(),
            Self::Upgrade(_) | Self::Mismatch(_) => log::Error::from(io::Error::other(self.to_string())).into(),
        }
    }
}

impl From<rusqlite::Error> for FollowError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(error.into())
    }
}

impl From<io::Error> for FollowError {
    fn from(error: io::Error) -> Self {
        Self::Log(error.into())
    }
}
