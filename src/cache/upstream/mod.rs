//! Standing in front of another cache: reads go through, writes go behind. docs/upstream.md is its manual.

mod backlog;
mod link;
mod reading;
mod writing;

pub use link::{Link, Role, chain};

use crate::base::background::blocking;
use crate::base::flights::Flights;
use crate::cache::{self, ActionKey, Cache, Digest, Hash, Hit, Inline, Instance, Purged};
use crate::proto::buildyard::UpstreamStatus;
use crate::storage::log::{self, Change, Store, Table};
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
    store: Arc<Store>,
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

/// A result that was purged here must not come back from there. The key stands until a new result has been written.
fn purge_key(instance: &str, hash: &[u8]) -> Vec<u8> {
    [b"V", &blake3::Hasher::new().update(hash).update(instance.as_bytes()).finalize().as_bytes()[..20]].concat()
}

fn purge_key_of(action: &ActionKey) -> Vec<u8> {
    purge_key(action.instance.as_str(), &const_hex::decode(action.hash.hex()).unwrap_or_default())
}

pub async fn note_purge(store: &Store, actions: &[Purged]) -> Result<(), log::Error> {
    for part in actions.chunks(1000) {
        let mark = |(instance, hash): &Purged| Change { key: purge_key(instance, hash), value: Some(log::encode(&())) };
        store.change(part.iter().map(mark).collect()).outcome().await?;
    }
    Ok(())
}

/// In doubt it is.
pub async fn is_purged(store: &Store, action: &ActionKey) -> bool {
    let (log, key) = (store.log.clone(), purge_key_of(action));
    blocking(move || log.get::<()>(Table::State, &key)).await.map_or(true, |mark| mark.is_some())
}

/// A lookup that goes through, if there is an upstream.
pub async fn get_result(
    cache: &Arc<Cache>,
    upstream: &Option<Arc<Upstream>>,
    action: &ActionKey,
    inline: &Inline,
) -> Result<Hit, cache::Error> {
    let mut found = cache.find_result(action, inline).await;
    if let Some(upstream) = upstream.as_ref().filter(|_| found.as_ref().is_err_and(cache::Error::is_absent)) {
        // Boxed, so that a local hit does not pay for its size.
        if Box::pin(upstream.fetch_result(action)).await {
            found = Box::pin(cache.find_result(action, inline)).await;
        }
        if found.is_ok() { &upstream.hits } else { &upstream.misses }.fetch_add(1, Relaxed);
    }
    cache.counted(action, found)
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
            store,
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
    pub fn write_blobs(&self, instance: &Instance, blobs: impl IntoIterator<Item = Digest>) {
        if !self.read_only {
            self.backlog.add(instance, blobs.into_iter().filter(|blob| !blob.is_empty()).map(Write::Blob));
        }
    }

    /// With all that it names. It never waits.
    pub fn write_result(&self, action: &ActionKey) {
        if !self.read_only {
            self.backlog.add(&action.instance, [Write::Result(action.hash, action.size)]);
        }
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
