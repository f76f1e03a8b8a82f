//! justbuild's target cache and source trees: what `just serve` offers. docs/targets.md is its manual.

mod analyser;
mod endpoint;
mod error;
mod export;
#[cfg(test)]
mod fuzz;
mod key;
mod miss;
mod roots;
mod serving;
mod sources;
mod table;
mod value;

pub use analyser::Visitor;
pub use endpoint::Endpoint;
pub use error::Error;
pub use roots::{Archive, Distfile};
pub use serving::{Outcome, Request};
pub use sources::{Format, Links};

use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::base::flights::Flights;
use crate::base::git;
use crate::cache::{Cache, DigestFunction, Hash};
use crate::history::History;
use crate::proto::buildyard::TargetStatus;
use crate::storage::log::Store;
use sources::{GitStore, Sources};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use table::Table;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

/// Calls that work on sources at once, and those of them that may hold whole archives in memory.
const SOURCE_CALLS: usize = 8;
const UNPACKINGS: usize = 2;

#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Native,
    Compatible,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Native { "native" } else { "compatible" }
    }

    pub fn other(self) -> Self {
        if self == Self::Native { Self::Compatible } else { Self::Native }
    }

    pub fn function(self) -> DigestFunction {
        if self == Self::Native { DigestFunction::NativeBlob } else { DigestFunction::Sha256 }
    }

    /// Reads a hash as justbuild's JSON has it: without a prefix.
    fn hash(self, kind: git::Kind, text: &str) -> Option<Hash> {
        match self {
            Self::Native => text.parse().ok().map(|id| Hash::native(kind, id)),
            Self::Compatible => Hash::parse(Some(self.function()), text).ok(),
        }
    }
}

pub struct Options {
    pub mode: Mode,
    pub repositories: Vec<PathBuf>,
    /// Of the git store.
    pub max_size: u64,
    /// The addresses that dispatch lists may name.
    pub dispatch_to: Vec<String>,
    pub program: Option<PathBuf>,
    pub analysers: usize,
    pub timeout: Duration,
    pub action_timeout: Duration,
    pub max_memory: Option<u64>,
}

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
    table: Arc<Table>,
    sweeping: Task,
    git: GitStore,
    analyser: analyser::Analyser,
    source_calls: Arc<Semaphore>,
    unpackings: Arc<Semaphore>,
    builds: Flights<table::Key, Result<Outcome, Error>>,
    stopping: CancellationToken,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Targets {
    /// `folder` is not made until it is needed.
    pub fn open(parts: Parts, folder: &Path, options: Options) -> std::io::Result<Arc<Self>> {
        let Parts { cache, history, store, clock, endpoint, visitors } = parts;
        let table = Arc::new(Table::new(store, clock.clone()));
        let swept = table.clone();
        Ok(Arc::new(Self {
            sweeping: Task::spawn("target-sweep", table::SWEEP_PERIOD, Notifier::default(), move || swept.sweep())?,
            git: GitStore::new(folder.join("git"), options.max_size),
            analyser: analyser::Analyser::new(folder.join("scratch"), &options, visitors),
            source_calls: Arc::new(Semaphore::new(SOURCE_CALLS)),
            unpackings: Arc::new(Semaphore::new(UNPACKINGS)),
            builds: Flights::default(),
            stopping: CancellationToken::new(),
            hits: 0.into(),
            misses: 0.into(),
            cache,
            history,
            clock,
            options,
            endpoint,
            table,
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
        let (turn, targets) = (self.source_calls.clone().acquire_owned().await, self.clone());
        blocking(move || (work(&mut Sources::new(&targets)?), turn).0).await
    }

    /// [`Self::with_sources`] for work that holds archives in memory, which it does even after its caller has left.
    async fn with_archives<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Sources<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let turn = self.unpackings.clone().acquire_owned().await;
        self.with_sources(move |sources| (work(sources), turn).0).await
    }

    pub fn status(&self) -> TargetStatus {
        TargetStatus {
            mode: self.mode().name().into(),
            other_mode_listen: Vec::new(),
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            analyses: self.analyser.starts.load(Relaxed),
            building: self.builds.count() as u64,
            analyser: self.analyser.find().map(|path| path.display().to_string()).unwrap_or_default(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let unreadable = self.options.repositories.iter().filter(|path| sources::objects_folder(path).is_none());
        let unreadable = unreadable
            .map(|path| format!("{} of just.repositories is no git repository that we may read", path.display()));
        unreadable.chain(self.sweeping.warning()).collect()
    }

    /// Ends the analysers.
    pub fn begin_shutdown(&self) {
        self.stopping.cancel();
    }
}
