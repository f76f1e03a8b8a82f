//! The tombstones that a purge leaves.

use super::{instance, open_store, restart};
use crate::base::clock::ManualClock;
use crate::base::memory::Memory;
use crate::base::size::MIB;
use crate::cache::upstream::Tombstones;
use crate::cache::{ActionKey, Cache, Digest, DigestFunction, Encoding, Options, TieredCache};
use crate::proto::buildyard::Origin;
use crate::storage::log::Store;
use bytes::Bytes;
use futures_util::FutureExt;
use std::sync::Arc;
use tempfile::TempDir;

fn open_cache(directory: &TempDir, store: &Arc<Store>) -> TieredCache {
    let options = Options { max_size: 16 * MIB, compression: Encoding::Plain };
    let local = Cache::open(&directory.path().join("cache"), &options, Memory::new(), ManualClock::new().clock());
    TieredCache::new(Arc::new(local.unwrap()), None, Some(store.clone()))
}

fn action(instance_name: &str, function: DigestFunction, content: &str) -> ActionKey {
    let digest = Digest::of(function, content.as_bytes());
    ActionKey { instance: instance(instance_name), hash: digest.hash, size: Some(digest.size) }
}

async fn put_result(cache: &TieredCache, action: &ActionKey, writer: &str) {
    let origin = Origin { writer: writer.into(), ..Default::default() };
    cache.put_result(action, Bytes::new(), origin).await.unwrap();
}

#[tokio::test]
async fn a_purge_marks_its_action_in_each_digest_function_and_in_its_own_instance_alone() {
    let directory = tempfile::tempdir().unwrap();
    let cache = open_cache(&directory, &open_store(&directory));
    for function in DigestFunction::ALL.into_iter().chain([DigestFunction::NativeBlob]) {
        let purged = action("main", function, "bad");
        put_result(&cache, &purged, "ci").await;
        assert!(!cache.is_purged(&purged).await, "{function:?}");
        assert_eq!(cache.purge_actions(std::slice::from_ref(&purged)).await.unwrap().removed.len(), 1);
        assert!(cache.is_purged(&purged).await, "{function:?}");
        assert!(cache.is_purged(&ActionKey { size: None, ..purged }).await, "{function:?}");
        assert!(!cache.is_purged(&action("other", function, "bad")).await, "{function:?}");
        assert!(!cache.is_purged(&action("main", function, "good")).await, "{function:?}");
    }
}

#[tokio::test]
async fn a_purge_by_origin_marks_only_the_results_that_it_removes() {
    let directory = tempfile::tempdir().unwrap();
    let cache = open_cache(&directory, &open_store(&directory));
    let bad = action("main", DigestFunction::Sha256, "bad");
    let good = action("main", DigestFunction::Sha256, "good");
    let elsewhere = action("other", DigestFunction::Sha256, "bad");
    put_result(&cache, &bad, "laptop").await;
    put_result(&cache, &good, "ci").await;
    put_result(&cache, &elsewhere, "laptop").await;
    cache.purge_where(Some(instance("main")), |origin| origin.writer == "laptop", Vec::new()).await.unwrap();
    assert!(cache.is_purged(&bad).await);
    assert!(!cache.is_purged(&good).await);
    assert!(!cache.is_purged(&elsewhere).await);
}

#[tokio::test]
async fn a_purge_waits_for_a_result_that_is_being_stored_and_takes_it_along() {
    let directory = tempfile::tempdir().unwrap();
    let cache = open_cache(&directory, &open_store(&directory));
    let actions = [action("", DigestFunction::Sha256, "bad")];
    let guard = cache.tombstones.as_ref().unwrap().hold_off_purges().await;
    assert!(!guard.is_purged(&actions[0]).await);
    let mut purge = Box::pin(cache.purge_actions(&actions));
    assert!((&mut purge).now_or_never().is_none());
    put_result(&cache, &actions[0], "upstream:cache").await;
    drop(guard);
    assert_eq!(purge.await.unwrap().removed.len(), 1);
    assert!(cache.put_unless_purged(&actions[0], Bytes::new(), Origin::default()).await.unwrap().is_none());
    assert!(cache.local().inspect(&actions[0]).await.is_err());
}

#[tokio::test]
async fn a_tombstone_outlasts_a_new_local_result_and_a_restart_until_it_is_removed() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(&directory);
    let cache = open_cache(&directory, &store);
    let replaced = action("", DigestFunction::Sha256, "replaced");
    let untouched = action("", DigestFunction::Sha256, "untouched");
    put_result(&cache, &replaced, "ci").await;
    put_result(&cache, &untouched, "ci").await;
    cache.purge_where(None, |_| true, Vec::new()).await.unwrap();
    put_result(&cache, &replaced, "ci").await;
    drop(cache);

    let store = restart(store, &directory);
    assert!(Tombstones::new(store.clone()).contains(&replaced).await);
    Tombstones::new(store.clone()).hold_off_purges().await.lift(std::slice::from_ref(&replaced));

    let tombstones = Tombstones::new(restart(store, &directory));
    assert!(!tombstones.contains(&replaced).await);
    assert!(tombstones.contains(&untouched).await);
}
