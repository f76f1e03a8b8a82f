//! Downloads, all from servers that the tests start.

use super::fixtures::*;
use crate::access::fixtures::Authority;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use hyper::body::Frame;

/// It has `/file…`, `/status/CODE`, `/to/URL`, `/circle`, `/endless` and `/short`.
async fn site(blob: &Blob) -> MockServer {
    let data = blob.data.clone();
    MockServer::start(move |asked| {
        let with = |mut answer: Answer, name: &'static str, value: &str| {
            answer.headers_mut().insert(name, value.parse().unwrap());
            answer
        };
        let (first, rest) = asked.uri().path()[1..].split_once('/').unwrap_or((&asked.uri().path()[1..], ""));
        match first {
            "status" => answer(rest.parse().unwrap(), "no"),
            "to" => with(answer(302, ""), "location", rest),
            "circle" => with(answer(307, ""), "location", "/circle"),
            "endless" => answer_with(200, stream::repeat_with(|| Ok(Frame::data(vec![0; 64 * KIB].into()))).boxed()),
            "short" => with(answer(200, "abc"), "content-length", "1000"),
            _ => answer(200, data.clone()),
        }
    })
    .await
}

fn url(site: &MockServer, path: &str) -> String {
    format!("http://{}/{path}", site.address)
}

async fn allowing(sites: &[&MockServer], keys: &str) -> (Daemon, Client) {
    let hosts: Vec<_> = sites.iter().map(|site| &site.address).collect();
    let daemon = Daemon::with_settings(&format!("[assets]\nallowed_hosts = {hosts:?}\n{keys}")).await;
    let client = daemon.client().await;
    (daemon, client)
}

#[tokio::test]
async fn a_uri_is_downloaded_once_for_all_who_ask() {
    let blob = Blob::random(3 * MIB + 1);
    let site = site(&blob).await;
    let ((daemon, client), file) = (allowing(&[&site], "").await, url(&site, "file"));
    site.hold("");
    let release = async {
        site.await_request("/file").await;
        // This comes behind the others on their connection.
        client.capabilities().await;
        daemon.status().await;
        site.release();
    };
    let fetch = async |_| assert_eq!(client.fetch_asset(&[&file], &[]).await.unwrap(), blob.digest);
    tokio::join!(join_all((0..6).map(&fetch)), release);
    fetch(0).await;
    client.assert_serves(&blob).await;
    assert_eq!(site.count(""), 1);

    let fresh = asset::FetchBlobRequest { oldest_content_accepted: in_hours(1), ..wanting(&[&file], &[]) };
    client.try_fetch(fresh).await.unwrap().unwrap();
    assert_eq!(site.count(""), 2);
}

#[tokio::test]
async fn a_checksum_is_verified_and_finds_the_content_under_any_uri() {
    for function in [Function::Sha256, Function::Sha512] {
        let blob = Blob::random(KIB);
        let site = site(&blob).await;
        let ((_daemon, client), file) = (allowing(&[&site], "").await, url(&site, "file"));
        let [right, wrong] = [&*blob.data, b"other"].map(|data| sri(&Blob::hashed(function, data)));
        let refusal = assert_refused(client.fetch_asset(&[&file], &[("checksum.sri", &wrong)]).await, Code::Aborted);
        assert_contains(&refusal, "checksum");
        assert!(!client.has(&blob).await);
        for uri in [file, url(&site, "file/mirrored")] {
            assert_eq!(client.fetch_asset(&[&uri], &[("checksum.sri", &right)]).await.unwrap(), blob.digest);
        }
        assert_eq!(site.count(""), 2);
    }
}

#[tokio::test]
async fn no_request_goes_to_a_host_that_is_not_listed() {
    let blob = Blob::random(KIB);
    let (listed, unlisted) = (site(&blob).await, site(&blob).await);
    let (file, by_default) = (url(&unlisted, "file"), Daemon::start().await);
    let (_daemon, client) = allowing(&[&listed], "").await;
    for (client, uri) in [
        (&by_default.client().await, file.clone()),
        (&client, file.clone()),
        (&client, url(&listed, &format!("to/{file}"))),
        (&client, format!("http://{}@{}/file", listed.address, unlisted.address)),
    ] {
        let refusal = assert_refused(client.fetch_asset(&[&uri], &[]).await, Code::PermissionDenied);
        assert_contains(&refusal, "assets.allowed_hosts");
    }
    let local = format!("file://{}", by_default.home.write("local", "local").display());
    assert_refused(client.fetch_asset(&[&local], &[]).await, Code::NotFound);
    assert_refused(client.fetch_asset(&[&url(&listed, &format!("to/{local}"))], &[]).await, Code::Aborted);
    let mirrors = [&*file, &url(&listed, "status/500"), &url(&listed, "file")];
    assert_eq!(client.fetch_asset(&mirrors, &[]).await.unwrap(), blob.digest);
    assert_eq!(unlisted.count(""), 0);
}

#[tokio::test]
async fn each_failure_has_its_code_and_shows_no_secret() {
    let site = site(&Blob::random(MIB + 1)).await;
    let (daemon, client) = allowing(&[&site], "max_size = '1MiB'").await;
    for (path, code) in [
        ("status/404", Code::NotFound),
        ("status/403", Code::PermissionDenied),
        ("status/500", Code::Aborted),
        ("status/206", Code::Aborted),
        ("circle", Code::Aborted),
        ("short", Code::Aborted),
        ("file", Code::ResourceExhausted),
        ("endless", Code::ResourceExhausted),
    ] {
        let uri = format!("http://me:hush@{}/{path}?key=hush", site.address);
        let status = client.fetch_asset(&[&uri], &[]).await.unwrap_err();
        assert_eq!((status.code(), status.message().contains("hush")), (code, false), "{path}: {status}");
    }
    assert!(!daemon.process.log().concat().contains("hush"));
    assert_eq!(site.count("/circle"), 11);
    assert_refused(client.fetch_directory(&url(&site, "file")).await, Code::NotFound);
    let unknown = wanting(&[&url(&site, "file")], &[("vcs.branch", "main")]);
    assert_contains(&assert_refused(client.try_fetch(unknown).await, Code::InvalidArgument), "vcs.branch");

    site.hold("");
    let (_daemon, client) = allowing(&[&site], "timeout = '100ms'").await;
    assert_refused(client.fetch_asset(&[&url(&site, "file")], &[]).await, Code::DeadlineExceeded);
}

#[tokio::test]
async fn headers_go_only_to_their_own_origin_and_guard_what_they_brought() {
    let blob = Blob::random(KIB);
    let (first, second) = (site(&blob).await, site(&blob).await);
    let (_daemon, client) = allowing(&[&first, &second], "").await;
    let uri = url(&first, &format!("to//to/{}", url(&second, "file")));
    let old = serde_json::json!({ &uri: {"x-old": ["c"]} }).to_string();
    let headers = [
        ("http_header:authorization", "a"),
        ("http_header_url:0:x-own", "b"),
        ("http_header_url:1:x-other", "d"),
        ("bazel.auth_headers", &old),
    ];
    assert_eq!(client.fetch_asset(&[&uri], &headers).await.unwrap(), blob.digest);
    let sent = |site: &MockServer| -> Vec<_> {
        let names = ["authorization", "x-own", "x-old", "x-other"];
        site.requests("").iter().map(|headers| names.map(|name| headers.contains_key(name))).collect()
    };
    assert_eq!((sent(&first), sent(&second)), (vec![[true, true, true, false]; 2], vec![[false; 4]]));

    client.fetch_asset(&[&uri], &headers).await.unwrap();
    assert_eq!(second.count(""), 1);
    client.fetch_asset(&[&uri], &[]).await.unwrap();
    assert_eq!(second.count(""), 2);
}

#[tokio::test]
async fn a_reader_gets_what_is_here_and_starts_no_download() {
    let site = site(&Blob::random(KIB)).await;
    let ((daemon, client), file) = (allowing(&[&site], "").await, url(&site, "file"));
    let reader = client.token(&daemon.token("reader", "read").await);
    assert_contains(&assert_refused(reader.fetch_asset(&[&file], &[]).await, Code::PermissionDenied), "`write`");
    assert_eq!(site.count(""), 0);
    let digest = client.token(&daemon.token("runner", "execute").await).fetch_asset(&[&file], &[]).await.unwrap();
    assert_eq!(reader.fetch_asset(&[&file], &[]).await.unwrap(), digest);
}

#[tokio::test]
async fn tls_is_verified() {
    let (authority, blob) = (Authority::new(), Blob::random(KIB));
    let site = authority.start("").await;
    site.http().put("/kv/file", &blob.data).await.success();
    for (trusted, expected) in [(&Authority::new(), Code::Aborted), (&authority, Code::Ok)] {
        let home = Home::new();
        home.write("ca.pem", trusted.pem());
        let settings = format!("assets = {{ allowed_hosts = ['{}'], ca_certificate = 'ca.pem' }}", site.tls_address());
        let (daemon, uri) = (home.start_with(&settings, &[]).await, format!("https://{}/kv/file", site.tls_address()));
        assert_eq!(code_of(daemon.client().await.fetch_asset(&[&uri], &[]).await), expected);
    }
}
