//! A user's own SQL, for the RPC and the console alike. It sees the history's tables and those of one graph of data
//! builds, but not the queue's tables unless the caller may read all of the queue.

use super::Insight;
use crate::access::Caller;
use crate::history;
use crate::partitions::{self, FileCheck, Graph};
use crate::proto::buildyard::{QueryRequest, QueryResult};
use crate::queue;
use crate::storage::sql;
use crate::storage::sql::query::Scope;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the queue's tables need the role READER in every bucket that has builds, or the permission `admin`")]
    QueueNotReadable,
    #[error(transparent)]
    History(#[from] history::Error),
    #[error(transparent)]
    Partitions(#[from] partitions::Error),
}

impl Error {
    /// Whether the query failed on one of its files, and not for a fault of its own or a passing shortage.
    fn may_be_damage(&self) -> bool {
        matches!(self, Self::History(history::Error::Sql(error @ sql::Error::Sqlite(_))) if !error.is_transient())
    }
}

impl Insight {
    /// Runs one read-only statement for `caller`, within the limits of [`sql::query`].
    pub async fn run_query(&self, caller: &Caller, request: QueryRequest) -> Result<QueryResult, Error> {
        let sources = &self.sources;
        let graph = Graph::parse(&request.graph)?;
        let hidden_prefix = if sources.queue.is_all_readable(caller) { None } else { Some(queue::SQL_PREFIX) };
        let names_hidden_table = hidden_prefix.is_some_and(|prefix| request.sql.to_ascii_lowercase().contains(prefix));
        let run = async |check| {
            let attached = sources.partitions.sql_file(&graph, &request.sql, check).await?;
            Ok(sources.history.query(request.sql.clone(), Scope { attached, hidden_prefix }).await?)
        };
        let mut outcome = run(FileCheck::Skip).await;
        // The history has seen to its own file by now, so the graph's file is the suspect.
        if outcome.as_ref().is_err_and(Error::may_be_damage) {
            outcome = run(FileCheck::Full).await;
        }
        match outcome {
            Err(Error::History(history::Error::Sql(sql::Error::Invalid(_)))) if names_hidden_table => {
                Err(Error::QueueNotReadable)
            }
            outcome => outcome,
        }
    }
}
