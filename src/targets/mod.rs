//! justbuild's target cache and source trees: what `just serve` offers. docs/targets.md is its manual.
//!
//! [`Targets`] holds the state, and each kind of call adds its methods in a file of its own:
//!
//! - `serving` answers a request for a target from the `table` of known values. On a miss, `miss` checks the request's
//!   `key`, runs an `analyser`, and stores what `analyser_output` finds. `value` reads which artifacts a value names.
//! - `roots` gives out source trees, and `export` reads a target's definition. Both work on the git objects of `sources`.
//! - `endpoint` copies blobs to and from another execution service, if clients use one. `mode` is justbuild's choice of hash.

mod analyser;
mod analyser_output;
mod endpoint;
mod error;
mod export;
#[cfg(test)]
mod fuzz;
mod key;
mod miss;
mod mode;
mod roots;
mod serving;
mod sources;
mod table;
mod value;

pub use analyser::Visitor;
pub use endpoint::Endpoint;
pub use error::Error;
pub use mode::Mode;
pub use roots::{Archive, Distfile};
pub use serving::{Outcome, Request};
pub use sources::{Format, Links};

use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::base::flights::Flights;
use crate::cache::Cache;
use crate::history::History;
use crate::proto::buildyard::TargetStatus;
use crate::storage::log::Store;
use analyser::Analyser;
use sources::{GitStore, Sources};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use table::TargetTable;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

/// How many calls may work on sources at once.
const MAX_SOURCE_CALLS: usize = 8;
/// How many of those calls may hold whole archives in memory.
const MAX_ARCHIVE_CALLS: usize = 2;

pub struct Options {
    pub mode: Mode,
    /// The git repositories whose objects are served.
    pub repositories: Vec<PathBuf>,
    /// The limit on the size of the git store.
    pub max_size: u64,
    /// The addresses that dispatch lists may name.
    pub dispatch_to: Vec<String>,
    /// The justbuild program. `None` looks for it on the PATH.
    pub program: Option<PathBuf>,
    /// How many analysers may run at once.
    pub analysers: usize,
    /// How long one analyser may run.
    pub timeout: Duration,
    /// The timeout that analysers give their actions.
    pub action_timeout: Duration,
    /// The limit on one analyser's memory.
    pub max_memory: Option<u64>,
}

/// The other parts of the daemon that targets depend on.
pub struct Parts {
    pub cache: Arc<Cache>,
    pub history: Arc<History>,
    pub store: Arc<Store>,
    pub clock: Clock,
    pub endpoint: Option<Endpoint>,
    /// Takes the analysers' connections, to serve them like any other.
    pub visitors: mpsc::UnboundedSender<Visitor>,
}

pub struct Targets {
    cache: Arc<Cache>,
    history: Arc<History>,
    clock: Clock,
    options: Options,
    endpoint: Option<Endpoint>,
    table: Arc<TargetTable>,
    /// Removes the table's unused rows.
    sweeper: Task,
    git: GitStore,
    analyser: Analyser,
    source_permits: Arc<Semaphore>,
    archive_permits: Arc<Semaphore>,
    /// The builds under way, which equal requests share.
    builds: Flights<table::RowKey, Result<Outcome, Error>>,
    stopping: CancellationToken,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Targets {
    /// Opens the targets that are kept in `directory`, which is not made until it is needed.
    pub fn open(parts: Parts, directory: &Path, options: Options) -> std::io::Result<Arc<Self>> {
        let Parts { cache, history, store, clock, endpoint, visitors } = parts;
        let table = Arc::new(TargetTable::new(store, clock.clone()));
        let swept = table.clone();
        let sweeper = Task::spawn("target-sweep", table::SWEEP_PERIOD, Notifier::default(), move || swept.sweep())?;
        let git = GitStore::new(directory.join("git"), options.max_size);
        let analyser = Analyser::new(directory.join("scratch"), &options, visitors);
        Ok(Arc::new(Self {
            cache,
            history,
            clock,
            options,
            endpoint,
            table,
            sweeper,
            git,
            analyser,
            source_permits: Arc::new(Semaphore::new(MAX_SOURCE_CALLS)),
            archive_permits: Arc::new(Semaphore::new(MAX_ARCHIVE_CALLS)),
            builds: Flights::default(),
            stopping: CancellationToken::new(),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
        }))
    }

    pub fn mode(&self) -> Mode {
        self.options.mode
    }

    /// Runs `work` on a thread that may wait for the disk.
    async fn with_sources<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Sources<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.source_permits.clone().acquire_owned().await;
        let targets = self.clone();
        blocking(move || {
            let mut sources = Sources::new(&targets)?;
            let outcome = work(&mut sources);
            // The work goes on after its caller has left, so it holds the permit itself.
            drop(permit);
            outcome
        })
        .await
    }

    /// Like [`Self::with_sources`], for work that holds archives in memory.
    async fn with_archives<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Sources<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.archive_permits.clone().acquire_owned().await;
        self.with_sources(move |sources| {
            let outcome = work(sources);
            drop(permit);
            outcome
        })
        .await
    }

    pub fn status(&self) -> TargetStatus {
        TargetStatus {
            mode: self.mode().name().into(),
            other_mode_listen: Vec::new(),
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            analyses: self.analyser.starts.load(Relaxed),
            building: self.builds.count() as u64,
            analyser: self.analyser.find_program().map(|path| path.display().to_string()).unwrap_or_default(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for path in &self.options.repositories {
            if sources::objects_directory(path).is_none() {
                warnings.push(format!("{} of just.repositories is no git repository that we may read", path.display()));
            }
        }
        warnings.extend(self.sweeper.warning());
        warnings
    }

    /// Ends the analysers and the work on sources.
    pub fn begin_shutdown(&self) {
        self.stopping.cancel();
    }
}
