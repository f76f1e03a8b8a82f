//! Assets that clients name.

use super::fixtures::*;

#[tokio::test]
async fn an_asset_is_found_by_any_uri_with_exactly_its_qualifiers_in_its_instance() {
    let (daemon, [blob, newer]) = (Daemon::start().await, [KIB; 2].map(Blob::random));
    let (client, pairs) = (daemon.client().await, [("os", "linux"), ("arch", "arm")]);
    client.put_all([&blob, &newer]).await;
    client.push(naming(&["urn:a", "urn:b"], &pairs, &blob)).await.unwrap();
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    assert_eq!(client.fetch_asset(&["urn:other", "urn:b"], &[pairs[1], pairs[0]]).await.unwrap(), blob.digest);
    for request in [
        wanting(&["urn:other"], &pairs),
        wanting(&["urn:a"], &pairs[..1]),
        wanting(&["urn:a"], &[pairs[0], ("arch", "x86")]),
        asset::FetchBlobRequest { instance_name: "other".into(), ..wanting(&["urn:a"], &pairs) },
    ] {
        assert_refused(client.try_fetch(request).await.unwrap(), Code::NotFound);
    }
    client.push(naming(&["urn:a"], &pairs, &newer)).await.unwrap();
    assert_eq!(client.fetch_asset(&["urn:a"], &pairs).await.unwrap(), newer.digest);
}

#[tokio::test]
async fn a_directory_is_found_only_whole_and_only_as_one() {
    let (daemon, file) = (Daemon::start().await, Blob::random(KIB));
    let (client, child) = (daemon.client().await, directory(&[&file], &[]));
    let root = Blob::of(&directory(&[], &[&child]));
    client.put_all([&root, &Blob::of(&child)]).await;
    client.push_directory("urn:tree", &root).await;
    assert_refused(client.fetch_directory("urn:tree").await, Code::NotFound);
    client.put(&file).await;
    assert_eq!(client.fetch_directory("urn:tree").await.unwrap(), root.digest);
    assert_refused(client.fetch_asset(&["urn:tree"], &[]).await, Code::NotFound);
}

#[tokio::test]
async fn a_fetch_renews_what_an_asset_refers_to_and_its_eviction_is_a_miss() {
    let daemon = Daemon::with_max_size(16 * MIB).await;
    let (client, [content, renewed, neglected]) = (daemon.client().await, [KIB; 3].map(Blob::random));
    client.put_all([&content, &renewed, &neglected]).await;
    let push = async |uri, reference| {
        let references_blobs = digests([reference]);
        client.push(asset::PushBlobRequest { references_blobs, ..naming(&[uri], &[], &content) }).await.unwrap();
    };
    push("urn:renewed", &renewed).await;
    push("urn:neglected", &neglected).await;
    for _ in 0..24 {
        client.fill(MIB).await;
        client.fetch_asset(&["urn:renewed"], &[]).await.unwrap();
    }
    assert!(client.has(&renewed).await && !client.has(&neglected).await);
    assert_refused(client.fetch_asset(&["urn:neglected"], &[]).await, Code::NotFound);
}

#[tokio::test]
async fn expiry_and_age_are_honoured() {
    let (daemon, blob) = (Daemon::start().await, Blob::random(KIB));
    let client = daemon.client().await;
    client.put(&blob).await;
    for (expiry, oldest, expected) in [(1, -1, Code::Ok), (-1, -1, Code::NotFound), (2, 1, Code::NotFound)] {
        client
            .push(asset::PushBlobRequest { expire_at: in_hours(expiry), ..naming(&["urn:a"], &[], &blob) })
            .await
            .unwrap();
        let request = asset::FetchBlobRequest { oldest_content_accepted: in_hours(oldest), ..wanting(&["urn:a"], &[]) };
        assert_eq!(code_of(client.try_fetch(request).await.unwrap()), expected, "{expiry} {oldest}");
    }
}

#[tokio::test]
async fn a_malformed_request_fails_the_call() {
    let (daemon, blob, long) = (Daemon::start().await, Blob::random(KIB), "x".repeat(257 * KIB));
    let client = daemon.client().await;
    let cases: [(&[&str], Pairs<'_>); 4] =
        [(&[], &[]), (&["urn:a"; 101], &[]), (&["urn:a"], &[("a", "1"), ("a", "2")]), (&["urn:a"], &[("a", &long)])];
    for (uris, pairs) in cases {
        assert_refused(client.try_fetch(wanting(uris, pairs)).await, Code::InvalidArgument);
        assert_refused(client.push(naming(uris, pairs, &blob)).await, Code::InvalidArgument);
    }
    assert_refused(client.try_fetch(wanting(&["urn:a"], &[("checksum.sri", "sha256-x")])).await, Code::InvalidArgument);
    let nameless = asset::PushBlobRequest { blob_digest: None, ..naming(&["urn:a"], &[], &blob) };
    assert_refused(client.push(nameless).await, Code::InvalidArgument);
}
