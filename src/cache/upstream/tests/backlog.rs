//! The backlog's order, its limit, and what a restart keeps of it.

use super::{instance, open_store, restart};
use crate::cache::upstream::backlog::{Backlog, PendingWrite};
use crate::cache::{Digest, DigestFunction, Instance};
use std::ops::Range;
use std::time::Duration;
use tokio::time::Instant;

const ROOMY: u64 = 10_000;

fn blobs(numbers: Range<u32>) -> Vec<PendingWrite> {
    numbers.map(|number| PendingWrite::Blob(Digest::of(DigestFunction::Sha256, &number.to_le_bytes()))).collect()
}

async fn save(backlog: &Backlog) {
    backlog.save().ticket.outcome().await.unwrap();
}

/// Requires the oldest batch to be these writes, and removes it.
async fn expect_batch(backlog: &Backlog, instance: &Instance, writes: &[PendingWrite]) {
    let batch = backlog.oldest(usize::MAX).await.unwrap();
    assert_eq!(batch.instance, *instance);
    assert!(batch.writes == writes, "{} writes in place of {}, or others", batch.writes.len(), writes.len());
    backlog.remove(batch).await.unwrap();
}

#[tokio::test]
async fn writes_come_back_in_their_order_and_a_batch_has_one_instance() {
    let directory = tempfile::tempdir().unwrap();
    let backlog = Backlog::open(open_store(&directory), ROOMY).unwrap();
    backlog.add(&instance("a"), blobs(0..2));
    save(&backlog).await;
    backlog.add(&instance("a"), blobs(2..3));
    backlog.add(&instance("b"), blobs(3..4));
    backlog.add(&instance("a"), blobs(4..5));
    save(&backlog).await;
    assert_eq!(backlog.length(), 5);

    expect_batch(&backlog, &instance("a"), &blobs(0..3)).await;
    expect_batch(&backlog, &instance("b"), &blobs(3..4)).await;
    expect_batch(&backlog, &instance("a"), &blobs(4..5)).await;
    assert_eq!(backlog.length(), 0);
}

#[tokio::test]
async fn a_long_backlog_comes_in_batches_that_stay_until_they_are_removed() {
    let directory = tempfile::tempdir().unwrap();
    let backlog = Backlog::open(open_store(&directory), ROOMY).unwrap();
    backlog.add(&instance(&"n".repeat(1024)), blobs(0..1000));
    save(&backlog).await;
    let mut taken = Vec::new();
    while backlog.length() > 0 {
        let batch = backlog.oldest(100).await.unwrap();
        assert!(batch.writes.len() < 150);
        assert!(backlog.oldest(100).await.unwrap().writes == batch.writes);
        taken.extend_from_slice(&batch.writes);
        backlog.remove(batch).await.unwrap();
    }
    assert!(taken == blobs(0..1000));
}

#[tokio::test]
async fn writes_over_the_limit_are_dropped_and_counted_until_there_is_room_again() {
    let directory = tempfile::tempdir().unwrap();
    let backlog = Backlog::open(open_store(&directory), 3).unwrap();
    let instance = Instance::default();
    backlog.add(&instance, blobs(0..2));
    assert!(!backlog.is_full());
    save(&backlog).await;
    backlog.add(&instance, blobs(2..5));
    save(&backlog).await;
    assert!(backlog.is_full());
    assert_eq!(backlog.dropped(), 2);

    expect_batch(&backlog, &instance, &blobs(0..3)).await;
    backlog.add(&instance, blobs(5..6));
    save(&backlog).await;
    expect_batch(&backlog, &instance, &blobs(5..6)).await;
    assert_eq!(backlog.dropped(), 2);
}

#[tokio::test]
async fn a_restart_keeps_each_kind_of_write_and_new_ones_go_behind_them() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(&directory);
    let mut writes = Vec::new();
    for function in DigestFunction::ALL.into_iter().chain([DigestFunction::NativeBlob, DigestFunction::NativeTree]) {
        let digest = Digest::of(function, b"content");
        writes.push(PendingWrite::Blob(digest));
        writes.push(PendingWrite::Result { hash: digest.hash, size: Some(digest.size) });
        writes.push(PendingWrite::Result { hash: digest.hash, size: None });
    }
    let backlog = Backlog::open(store.clone(), ROOMY).unwrap();
    backlog.add(&instance("done"), blobs(0..1));
    backlog.add(&instance("old"), writes.clone());
    save(&backlog).await;
    expect_batch(&backlog, &instance("done"), &blobs(0..1)).await;
    drop(backlog);

    let backlog = Backlog::open(restart(store, &directory), ROOMY).unwrap();
    assert_eq!(backlog.length(), writes.len() as u64);
    backlog.add(&instance("new"), blobs(1..2));
    save(&backlog).await;
    expect_batch(&backlog, &instance("old"), &writes).await;
    expect_batch(&backlog, &instance("new"), &blobs(1..2)).await;
}

#[tokio::test(start_paused = true)]
async fn a_write_is_saved_after_50_ms_and_wakes_the_writer() {
    let directory = tempfile::tempdir().unwrap();
    let backlog = Backlog::open(open_store(&directory), ROOMY).unwrap();
    let began = Instant::now();
    backlog.add(&instance("a"), blobs(0..1));
    let batch = tokio::select! {
        batch = backlog.oldest(1) => batch.unwrap(),
        () = backlog.keep_saving() => panic!("the saving has ended"),
    };
    assert!(batch.writes == blobs(0..1));
    assert_eq!(began.elapsed(), Duration::from_millis(50));
}
