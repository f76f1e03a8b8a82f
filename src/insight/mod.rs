//! Answers to questions about builds. Pages, commands and RPCs all ask [`Insight`], so they give the same figures.
//!
//! Each question has a file, which holds its method of `Insight` and the types of its answer:
//!
//! - Many builds: `build_list`, `trends`.
//! - One build: `build` finds it. `targets`, `test_runs`, `failures`, `console` and `details` read what its build
//!   events said. `executions`, `lookups`, `timeline`, `costs` and `misses` read what the daemon saw.
//! - One action: `action`, with `action_definition` and `action_usage`.
//! - The cache's content: `directories`, `blobs`, and `written` for who wrote which results.
//! - A user's own SQL: `sql`, `sql_examples`.
//! - The queue, data builds and the daemon answer for themselves. `buckets`, `job_runs` and `workers` add to that.
//!
//! An answer holds values and no presentation. What answers share is in `paging` (long lists in parts), `hit_counts`,
//! `rows` (typed values from SQL rows) and `error`.
//!
//! Two modules gather what the questions read: [`build_events`] records what Bazel says of each build, and [`why`]
//! notes the cause of each cache miss.

mod action;
mod action_definition;
mod action_usage;
mod blobs;
mod buckets;
mod build;
pub mod build_events;
mod build_list;
mod console;
mod costs;
mod details;
mod directories;
mod error;
mod executions;
mod failures;
mod hit_counts;
mod job_runs;
mod lookups;
mod misses;
mod paging;
mod rows;
pub mod sql;
mod sql_examples;
mod targets;
mod test_runs;
mod timeline;
mod trends;
pub mod why;
mod workers;
mod written;

pub use action::{ActionReport, ActionStatus, OutputStream, ResultReport};
pub use action_definition::ActionDefinition;
pub use action_usage::{ActionResources, ActionTiming};
pub use blobs::BlobTail;
pub use build::{Build, BuildStatus};
pub use build_list::{BuildFilter, BuildList};
pub use console::ConsoleTail;
pub use costs::Cost;
pub use details::{BuildDetails, NamedValue};
pub use directories::{DirectoryEntry, DirectoryListing, DirectoryRef, EntryKind};
pub use error::Error;
pub use executions::Execution;
pub use failures::{Failure, FailureKind};
pub use hit_counts::HitCounts;
pub use lookups::{CacheLookup, LookupFilter, LookupOutcome};
pub use misses::{MissGroup, MissReport};
pub use paging::{Paged, Window};
pub use sql_examples::SQL_EXAMPLES;
pub use targets::Target;
pub use test_runs::{TestCounts, TestRun};
pub use timeline::{ActionRef, TimedAction, Timeline};
pub use trends::{DayFigures, Period, Trends};
pub use workers::{WorkerLoad, worker_loads};
pub use written::Author;

use crate::base::background::Supervisor;
use crate::cache::Cache;
use crate::execution::Executions;
use crate::history::History;
use crate::partitions::Partitions;
use crate::queue::Queue;
use build_events::BuildEvents;
use rusqlite::Connection;
use std::sync::Arc;
use why::Why;

/// What the questions read.
pub struct Sources {
    pub cache: Arc<Cache>,
    pub history: Arc<History>,
    pub executions: Arc<Executions>,
    pub queue: Arc<Queue>,
    pub partitions: Arc<Partitions>,
    pub build_events: Arc<BuildEvents>,
    pub why: Arc<Why>,
}

/// The entry to all questions. None of them changes what is stored.
pub struct Insight {
    sources: Sources,
    trends: Arc<trends::TrendsCache>,
    /// Owns the computations that go on after their caller has its answer.
    supervisor: Supervisor,
}

impl Insight {
    pub fn new(sources: Sources, supervisor: Supervisor) -> Self {
        Self { sources, trends: Arc::default(), supervisor }
    }

    /// Runs `query` on another thread, on SQL tables that hold all that has happened so far.
    async fn read_sql<T: Send + 'static>(
        &self,
        query: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        Ok(self.sources.history.read(move |connection| Ok(query(connection)?)).await?)
    }
}
