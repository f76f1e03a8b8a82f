//! FindMissingBlobs, BatchUpdateBlobs and BatchReadBlobs.

use crate::support::*;

#[tokio::test]
async fn find_missing_names_exactly_the_absent_blobs() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = Blob::many(1000, 50);
    client.put_all(blobs.iter().step_by(2)).await;
    assert_eq!(client.find_missing(digests(&blobs)).await.unwrap(), digests(blobs.iter().skip(1).step_by(2)));
}

#[tokio::test]
async fn empty_requests_get_empty_answers() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    assert!(client.find_missing(vec![]).await.unwrap().is_empty());
    assert!(client.batch_update(vec![]).await.unwrap().is_empty());
    assert!(client.batch_read(vec![], &[]).await.unwrap().is_empty());
}

#[tokio::test]
async fn the_empty_blob_is_there_without_an_upload() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let empty = Blob::new("");
    assert!(client.has(&empty).await);
    for compressors in [&[][..], &[ZSTD]] {
        assert!(item_data(&client.batch_read(digests([&empty]), compressors).await.unwrap()[0]).is_empty());
    }
    // siso checks that it may write by uploading it.
    client.update_one(item(&empty)).await.unwrap();
    client.update_one(zstd_item(&empty)).await.unwrap();
}

#[tokio::test]
async fn the_size_is_part_of_a_blobs_identity() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    client.put(&blob).await;
    for size_bytes in [99, 101] {
        let other = Blob { digest: re::Digest { size_bytes, ..blob.digest.clone() }, ..blob.clone() };
        assert!(!client.has(&other).await);
        assert_eq!(item_code(&client.batch_read(digests([&other]), &[]).await.unwrap()[0].status), Code::NotFound);
        assert_refused(client.read(&other.name()).await, Code::NotFound);
    }
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn a_size_of_zero_does_not_make_any_hash_the_empty_blob() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let impostor = re::Digest { size_bytes: 0, ..Blob::random(10).digest };
    match client.find_missing(vec![impostor.clone()]).await {
        Ok(missing) => assert_eq!(missing, std::slice::from_ref(&impostor)),
        refusal => drop(assert_refused(refusal, Code::InvalidArgument)),
    }
    let upload = UpdateItem { digest: Some(impostor), ..Default::default() };
    assert_refused(client.update_one(upload).await, Code::InvalidArgument);
}

#[tokio::test]
async fn each_read_has_its_own_status() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (tiny, absent, big) = (Blob::random(1), Blob::random(10), Blob::random(2 * MIB));
    client.put_all([&tiny, &big]).await;
    let items = client.batch_read(digests([&tiny, &absent, &big]), &[]).await.unwrap();
    assert_same(&item_data(&items[0]), &tiny.data);
    assert_eq!(item_code(&items[1].status), Code::NotFound);
    assert!(items[1].data.is_empty());
    assert_same(&item_data(&items[2]), &big.data);
}

#[tokio::test]
async fn a_repeated_digest_is_answered_each_time() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    client.put_all([&blob, &blob]).await;
    for item in client.batch_read(digests([&blob, &blob]), &[]).await.unwrap() {
        assert_same(&item_data(&item), &blob.data);
    }
    assert_eq!(daemon.count("entries").await, 1);
}

#[tokio::test]
async fn zstd_comes_back_only_to_those_who_accept_it() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = [Blob::compressible(50 * KIB), Blob::compressible(50 * KIB)];
    client.update_one(item(&blobs[0])).await.unwrap();
    client.update_one(zstd_item(&blobs[1])).await.unwrap();

    for compressors in [&[][..], &[0], &[re::compressor::Value::Brotli as i32]] {
        for (item, blob) in client.batch_read(digests(&blobs), compressors).await.unwrap().iter().zip(&blobs) {
            assert_eq!(item.compressor, 0);
            assert_same(&item.data, &blob.data);
        }
    }
    let items = client.batch_read(digests(&blobs), &[ZSTD]).await.unwrap();
    assert_same(&item_data(&items[0]), &blobs[0].data);
    assert_eq!(items[1].compressor, ZSTD);
    assert_same(&items[1].data, &blobs[1].zstd());
}

#[tokio::test]
async fn the_advertised_batch_size_is_exact() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let limit = client.cache_capabilities().await.max_batch_total_size_bytes as usize;
    let (full, extra) = (Blob::random(limit), Blob::random(1));

    let message = assert_refused(client.batch_update(vec![item(&full), item(&extra)]).await, Code::InvalidArgument);
    assert_contains(&message, "ByteStream");
    client.put_all([&full]).await;
    client.put_all([&extra]).await;
    assert_refused(client.batch_read(digests([&full, &extra]), &[]).await, Code::InvalidArgument);
    assert_same(&item_data(&client.batch_read(digests([&full]), &[]).await.unwrap()[0]), &full.data);
}

#[tokio::test]
async fn blobs_are_shared_between_instances() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    client.instance("one").put_all([&blob]).await;
    assert!(client.instance("two").has(&blob).await);
}
