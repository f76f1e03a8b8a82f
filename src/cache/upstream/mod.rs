//! Standing in front of another cache: reads go through, writes go behind. docs/upstream.md is its manual.
//!
//! [`Upstream`] is the upstream cache, which `TieredCache` drives: `reading.rs` fills the local cache from it, and
//! `writing.rs` works off the queue of writes in `backlog.rs`. `link.rs` decides whether a server is in use, and
//! `tombstones.rs` keeps purged results from coming back; an upstream executor has those two as well. Only the backlog
//! and the tombstones need the event log.

mod backlog;
mod link;
mod reading;
#[cfg(test)]
mod tests;
mod tombstones;
mod writing;

pub use link::{Link, Role, chain};
pub use tombstones::Tombstones;

use crate::base::background::Supervisor;
use crate::base::flights::Flights;
use crate::cache::local::HitCounts;
use crate::cache::{ActionKey, Cache, Digest, Hash, Instance};
use crate::proto::buildyard::UpstreamStatus;
use crate::storage::log::{self, Store};
use backlog::{Backlog, PendingWrite};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The writer of each result that came from the upstream cache, which does not say who wrote it there.
pub(super) const UPSTREAM_WRITER: &str = "upstream:cache";

/// The settings of the upstream cache.
pub struct Options {
    pub read_only: bool,
    /// The most writes that wait. Further ones are dropped.
    pub max_backlog: u64,
}

/// The upstream cache.
pub struct Upstream {
    pub link: Arc<Link>,
    local: Arc<Cache>,
    pub(super) read_only: bool,
    backlog: Backlog,
    pub(super) tombstones: Arc<Tombstones>,
    /// Why the latest write failed, if it did.
    write_problem: Mutex<Option<String>>,
    blob_fetches: Flights<Hash, ()>,
    /// The fetches of results. Each tells whether its result has arrived.
    result_fetches: Flights<ActionKey, bool>,
    tasks: Supervisor,
    /// The outcomes of the lookups of results that the local cache could not answer.
    pub(super) lookups: HitCounts,
    /// How many writes have arrived.
    written: AtomicU64,
}

impl Upstream {
    /// Takes up the backlog of the last run, and starts probing and writing.
    pub fn start(
        link: Arc<Link>,
        local: Arc<Cache>,
        store: Arc<Store>,
        options: Options,
    ) -> Result<Arc<Self>, log::Error> {
        let upstream = Arc::new(Self {
            link: link.clone(),
            local,
            read_only: options.read_only,
            backlog: Backlog::open(store.clone(), options.max_backlog)?,
            tombstones: Arc::new(Tombstones::new(store)),
            write_problem: Mutex::default(),
            blob_fetches: Flights::default(),
            result_fetches: Flights::default(),
            tasks: Supervisor::default(),
            lookups: HitCounts::default(),
            written: 0.into(),
        });
        upstream.tasks.keep_running("upstream-probe", move || link.clone().keep_probing());
        if !upstream.read_only {
            let saver = upstream.clone();
            upstream.tasks.keep_running("upstream-backlog", move || saver.clone().keep_saving_backlog());
            let writer = upstream.clone();
            upstream.tasks.keep_running("upstream-write", move || writer.clone().keep_writing());
        }
        Ok(upstream)
    }

    async fn keep_saving_backlog(self: Arc<Self>) {
        self.backlog.keep_saving().await;
    }

    /// Queues blobs that a client has stored. It never waits.
    pub(super) fn write_blobs(&self, instance: &Instance, blobs: impl IntoIterator<Item = Digest>) {
        if !self.read_only {
            let not_empty = blobs.into_iter().filter(|blob| !blob.is_empty());
            self.backlog.add(instance, not_empty.map(PendingWrite::Blob));
        }
    }

    /// Queues a result, with all that it names. It never waits.
    pub(super) fn write_result(&self, action: &ActionKey) {
        if !self.read_only {
            self.backlog.add(&action.instance, [PendingWrite::Result { hash: action.hash, size: action.size }]);
        }
    }

    pub fn status(&self) -> UpstreamStatus {
        UpstreamStatus {
            read_only: self.read_only,
            hits: self.lookups.hits(),
            misses: self.lookups.misses(),
            backlog: self.backlog.length(),
            written: self.written.load(Relaxed),
            dropped: self.backlog.dropped(),
            ..self.link.status()
        }
    }

    /// The lines for `status`.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        // While the upstream is not in use, that writes fail too is no news.
        if let Some(warning) = self.link.warning() {
            warnings.push(warning);
        } else if let Some(why) = &*self.write_problem.lock() {
            warnings.push(format!("cannot write to the upstream cache: {why}"));
        }
        if self.backlog.is_full() {
            warnings.push(
                "writes to the upstream cache are being dropped: the setting upstream.max_backlog is reached".into(),
            );
        }
        warnings.extend(self.tasks.warnings());
        warnings
    }

    /// Stops the tasks, and saves what has not been written for the next start. The event log must be closed
    /// afterwards.
    pub fn close(&self) {
        self.tasks.stop();
        self.backlog.save();
    }
}
