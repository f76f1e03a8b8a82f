//! SplitBlob and SpliceBlob.

use crate::support::*;
use fastcdc::v2020::{FastCDC, Normalization};
use re::chunking_function::Value as Chunking;

/// The chunks that a client makes from the advertised parameters.
async fn client_chunks(client: &Client, blob: &Blob) -> Vec<Blob> {
    let parameters = client.cache_capabilities().await.fast_cdc_2020_params.unwrap();
    let (average, seed) = (parameters.avg_chunk_size_bytes as u32, parameters.seed.into());
    FastCDC::with_level_and_seed(&blob.data, average / 4, average, average * 4, Normalization::Level2, seed)
        .map(|chunk| Blob::hashed(blob.function, &blob.data[chunk.offset..][..chunk.length]))
        .collect()
}

#[tokio::test]
async fn split_cuts_where_a_client_would_and_stores_the_chunks() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (plain, packed, zeros) = (Blob::random(5 * MIB), Blob::compressible(5 * MIB), Blob::new(vec![0; 7 * MIB]));
    client.put(&plain).await;
    client.put_zstd(&packed).await;
    client.put(&zeros).await;
    for blob in [plain, packed, zeros] {
        let (split, chunks) = (client.split(&blob).await.unwrap(), client_chunks(&client, &blob).await);
        assert_eq!(split.chunking_function(), Chunking::FastCdc2020);
        assert_eq!(split.chunk_digests, digests(&chunks));
        for chunk in chunks.iter().chain([&blob]) {
            client.assert_serves(chunk).await;
        }
        assert_eq!(client.split(&blob).await.unwrap(), split);
    }
}

#[tokio::test]
async fn split_of_small_empty_and_absent_blobs() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    assert_refused(client.split(&blob).await, Code::NotFound);
    client.put(&blob).await;
    assert_eq!(client.split(&blob).await.unwrap().chunk_digests, digests([&blob]));
    assert!(client.split(&Blob::new("")).await.unwrap().chunk_digests.iter().all(|chunk| chunk.size_bytes == 0));
}

#[tokio::test]
async fn a_preference_for_another_algorithm_is_no_error() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    client.put(&blob).await;
    let request = re::SplitBlobRequest {
        blob_digest: Some(blob.digest),
        chunking_function: Chunking::RepMaxCdc as i32,
        ..Default::default()
    };
    assert_eq!(client.cas().split_blob(request).await.unwrap().get_ref().chunking_function(), Chunking::FastCdc2020);
}

#[tokio::test]
async fn splice_joins_any_chunks_in_order() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in [10, 3 * MIB] {
        let (a, b, empty) = (Blob::random(size), Blob::compressible(size + 1), Blob::new(""));
        client.put(&a).await;
        client.put_zstd(&b).await;
        let whole = Blob::new([&*a.data, &b.data, &a.data].concat());
        for _ in 0..2 {
            assert_eq!(client.splice(&whole, digests([&a, &empty, &b, &a])).await.unwrap(), whole.digest);
        }
        assert!(client.has(&whole).await);
        client.assert_serves(&whole).await;
    }
}

#[tokio::test]
async fn splice_needs_every_chunk() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (present, absent) = (Blob::random(100), Blob::random(100));
    client.put(&present).await;
    let whole = Blob::new([&*present.data, &absent.data].concat());
    let message = assert_refused(client.splice(&whole, digests([&present, &absent])).await, Code::NotFound);
    assert_contains(&message, &absent.digest.hash);
    assert!(!client.has(&whole).await);
}

#[tokio::test]
async fn splice_does_not_trust_the_digest() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (a, b) = (Blob::random(100), Blob::random(100));
    client.put_all([&a, &b]).await;
    let whole = Blob::new([&*a.data, &b.data].concat());
    for chunks in [vec![&b, &a], vec![&a], vec![&a, &b, &b], vec![]] {
        assert_refused(client.splice(&whole, digests(chunks)).await, Code::InvalidArgument);
        assert!(!client.has(&whole).await);
    }
    let request = re::SpliceBlobRequest { chunk_digests: digests([&a, &b]), ..Default::default() };
    assert_refused(client.cas().splice_blob(request).await, Code::InvalidArgument);
}

#[tokio::test]
async fn splice_keeps_to_the_largest_blob_size() {
    let daemon = Daemon::with_max_size(4 * MIB).await;
    let client = daemon.client().await;
    let chunk = Blob::random(100 * KIB);
    client.put(&chunk).await;
    let whole = Blob::new(chunk.data.repeat(30));
    assert_refused(client.splice(&whole, digests([&chunk; 30])).await, Code::InvalidArgument);
}
