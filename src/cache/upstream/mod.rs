//! Standing in front of another cache: reads go through, writes go behind. docs/upstream.md is its manual.

mod backlog;
mod link;
mod reading;
mod tombstones;
mod writing;

pub use link::{Link, Role, chain};
pub use tombstones::Tombstones;

use crate::base::flights::Flights;
use crate::cache::{self, ActionKey, Cache, Digest, Hash, Hit, Instance};
use crate::proto::buildyard::UpstreamStatus;
use crate::storage::log::{self, Store};
use backlog::{Backlog, Write};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio_util::sync::CancellationToken;

pub struct Options {
    pub read_only: bool,
    pub max_backlog: u64,
}

pub struct Upstream {
    pub link: Arc<Link>,
    cache: Arc<Cache>,
    tombstones: Tombstones,
    read_only: bool,
    backlog: Backlog,
    /// Why the latest write failed.
    write_problem: Mutex<Option<String>>,
    blob_fetches: Flights<Hash, ()>,
    result_fetches: Flights<ActionKey, bool>,
    stopping: CancellationToken,
    hits: AtomicU64,
    misses: AtomicU64,
    written: AtomicU64,
}

impl Upstream {
    pub fn start(
        link: Arc<Link>,
        cache: Arc<Cache>,
        store: Arc<Store>,
        options: Options,
    ) -> Result<Arc<Self>, log::Error> {
        let upstream = Arc::new(Self {
            backlog: Backlog::open(store.clone(), options.max_backlog)?,
            read_only: options.read_only,
            write_problem: Mutex::default(),
            blob_fetches: Flights::default(),
            result_fetches: Flights::default(),
            stopping: CancellationToken::new(),
            hits: 0.into(),
            misses: 0.into(),
            written: 0.into(),
            link,
            cache,
            tombstones: Tombstones::new(store),
        });
        let until_stopped = || upstream.stopping.clone();
        tokio::spawn(until_stopped().run_until_cancelled_owned(upstream.link.clone().keep_probing()));
        if !upstream.read_only {
            let saving = upstream.clone();
            tokio::spawn(until_stopped().run_until_cancelled_owned(async move { saving.backlog.keep_saving().await }));
            tokio::spawn(until_stopped().run_until_cancelled_owned(upstream.clone().keep_writing()));
        }
        Ok(upstream)
    }

    /// For blobs that a client has stored. It never waits.
    pub(super) fn write_blobs(&self, instance: &Instance, blobs: impl IntoIterator<Item = Digest>) {
        if !self.read_only {
            self.backlog.add(instance, blobs.into_iter().filter(|blob| !blob.is_empty()).map(Write::Blob));
        }
    }

    /// With all that it names. It never waits.
    pub(super) fn write_result(&self, action: &ActionKey) {
        if !self.read_only {
            self.backlog.add(&action.instance, [Write::Result(action.hash, action.size)]);
        }
    }

    /// Counts the outcome of a lookup that the local tier could not answer.
    pub(super) fn count_lookup(&self, found: &Result<Hit, cache::Error>) {
        let counter = if found.is_ok() { &self.hits } else { &self.misses };
        counter.fetch_add(1, Relaxed);
    }

    pub fn status(&self) -> UpstreamStatus {
        UpstreamStatus {
            read_only: self.read_only,
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            backlog: self.backlog.length(),
            written: self.written.load(Relaxed),
            dropped: self.backlog.dropped.load(Relaxed),
            ..self.link.status()
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let writing =
            self.write_problem.lock().as_ref().map(|why| format!("cannot write to the upstream cache: {why}"));
        let full = self.backlog.is_full().then(|| {
            "writes to the upstream cache are being dropped: the setting upstream.max_backlog is reached".into()
        });
        self.link.warning().or(writing).into_iter().chain(full).collect()
    }

    /// What has not been written is taken up by the next start. The store must be closed afterwards.
    pub fn close(&self) {
        self.stopping.cancel();
        self.backlog.save();
    }
}
