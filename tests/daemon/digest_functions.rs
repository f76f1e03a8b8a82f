//! The six digest functions, through every call.

use crate::support::*;

/// The hashes of "abc" and of nothing, as coreutils, `git hash-object` and BLAKE3's reference code give them.
const KNOWN_ANSWERS: [(Function, &str, &str); 6] = [
    (
        Function::Sha256,
        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
        "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    ),
    (Function::Sha1, "a9993e364706816aba3e25717850c26c9cd0d89d", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
    (
        Function::Sha384,
        "cb00753f45a35e8bb5a03d699ac65007272c32ab0eded1631a8b605a43ff5bed8086072ba1e7cc2358baeca134c825a7",
        "38b060a751ac96384cd9327eb1b1e36a21fdb71114be07434c0cc7bf63f6e1da274edebfe76f65fbd51ad2f14898b95b",
    ),
    (
        Function::Sha512,
        "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
         2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
        "cf83e1357eefb8bdf1542850d66d8007d620e4050b5715dc83f4a921d36ce9ce\
         47d0d13c5d85f2b0ff8318d2877eec2f63b931bd47417a81a538327af927da3e",
    ),
    (
        Function::Blake3,
        "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85",
        "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262",
    ),
    (Function::Gitsha1, "f2ba8f84ab5c1bce84a7b441cb1959cfc7093b7f", "e69de29bb2d1d6434b8b29ae775ad8c2e48c5391"),
];

fn known(function: Function, data: &str, hash: &str) -> Blob {
    Blob { data: data.into(), digest: re::Digest { hash: hash.into(), size_bytes: data.len() as i64 }, function }
}

#[tokio::test]
async fn known_answers_are_accepted_and_other_data_is_not() {
    let daemon = Daemon::start().await;
    for (function, abc, nothing) in KNOWN_ANSWERS {
        let client = daemon.client().await.function(function);
        assert_refused(client.update_one(item(&known(function, "abd", abc))).await, Code::InvalidArgument);
        let (abc, nothing) = (known(function, "abc", abc), known(function, "", nothing));
        assert_eq!(client.find_missing(digests([&abc, &nothing])).await.unwrap(), digests([&abc]), "{function:?}");
        client.put_all([&abc]).await;
        assert_eq!(item_data(&client.batch_read(digests([&abc]), &[]).await.unwrap()[0]), b"abc");
        client.assert_serves(&abc).await;
        client.assert_serves(&nothing).await;
    }
}

#[tokio::test]
async fn every_call_works_with_every_function_and_survives_a_restart() {
    let daemon = Daemon::start().await;
    let mut stored = Vec::new();
    for (function, ..) in KNOWN_ANSWERS {
        let client = daemon.client().await.function(function);
        let hashed = |data| Blob::hashed(function, data);
        let (plain, packed) = (hashed(noise(200 * KIB)), hashed(noise(200 * KIB)));
        client.put(&plain).await;
        client.put_zstd(&packed).await;
        assert_same(&decompress(&client.read(&plain.zstd_name()).await.unwrap()), &plain.data);

        let whole = hashed([&*plain.data, &packed.data].concat());
        client.splice(&whole, digests([&plain, &packed])).await.unwrap();
        let chunks = client.split(&whole).await.unwrap().chunk_digests;
        assert_same(
            &client.batch_read(chunks, &[]).await.unwrap().iter().flat_map(item_data).collect::<Vec<_>>(),
            &whole.data,
        );

        let child = hashed(directory(&[&plain], &[]).encode_to_vec());
        let node = re::DirectoryNode { name: "child".into(), digest: Some(child.digest.clone()) };
        let root = hashed(re::Directory { directories: vec![node], ..Default::default() }.encode_to_vec());
        client.put_all([&root, &child]).await;
        assert_eq!(client.get_tree(&root, 0, "").await.unwrap()[0].directories.len(), 2);

        let (action, result) = (hashed(noise(10)), result_with([&packed, &hashed(vec![])]));
        client.put_result(&action, &result).await.unwrap();
        stored.push((action, result, whole));
    }
    let daemon = daemon.stop().await.start(Daemon::ROOMY).await;
    for (action, result, whole) in stored {
        let client = daemon.client().await.function(action.function);
        assert_eq!(client.get_result(&action).await.unwrap(), result);
        client.assert_serves(&whole).await;
    }
}

#[tokio::test]
async fn an_unset_function_is_inferred_from_the_length() {
    let daemon = Daemon::start().await;
    let unset = daemon.client().await;
    for function in [Function::Sha1, Function::Sha256, Function::Sha384, Function::Sha512] {
        let (blob, action) = (Blob::hashed(function, "contents"), Blob::hashed(function, "action"));
        unset.put_all([&blob]).await;
        assert!(unset.find_missing(digests([&blob])).await.unwrap().is_empty());
        unset.put_result(&action, &result_with([&blob])).await.unwrap();
        assert_eq!(unset.function(function).get_result(&action).await.unwrap(), result_with([&blob]));
    }
}

#[tokio::test]
async fn functions_with_hashes_of_one_length_are_kept_apart() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for (named, inferred) in [(Function::Blake3, Function::Sha256), (Function::Gitsha1, Function::Sha1)] {
        let blob = Blob::hashed(named, "contents");
        assert_refused(client.update_one(item(&blob)).await, Code::InvalidArgument);
        client.put(&blob).await;
        client.function(named).put_result(&blob, &result_with([])).await.unwrap();

        let mistaken = Blob { function: inferred, ..blob };
        assert!(!client.has(&mistaken).await);
        assert_refused(client.read(&mistaken.name()).await, Code::NotFound);
        assert_refused(client.get_result(&mistaken).await, Code::NotFound);
    }
}

#[tokio::test]
async fn unsupported_or_mismatched_functions_are_refused() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(10);
    for function in [Function::Md5, Function::Vso, Function::Murmur3, Function::Sha256tree, Function::Sha1] {
        assert_refused(client.function(function).find_missing(digests([&blob])).await, Code::InvalidArgument);
        assert_refused(client.function(function).get_result(&blob).await, Code::InvalidArgument);
    }
    let request =
        re::FindMissingBlobsRequest { blob_digests: digests([&blob]), digest_function: 99, ..Default::default() };
    assert_refused(client.cas().find_missing_blobs(request).await, Code::InvalidArgument);
}
