//! `/kv`: opaque values, with as much WebDAV as clients need.

use crate::support::*;

#[tokio::test]
async fn a_value_is_stored_replaced_and_deleted() {
    let daemon = Daemon::start().await;
    let (http, path) = (daemon.http(), "/kv/gradle/0123abcd");
    for size in [10, 9 * MIB, 0, 2 * MIB, 5] {
        let value = noise(size);
        http.put(path, &value).await.success();
        assert_same(&http.get(path).await.success(), &value);
        let head = http.head(path).await;
        assert_eq!((head.status, head.header("content-length")), (200, Some(&*size.to_string())));
    }
    assert_eq!(daemon.count("entries").await, 1);
    http.send("DELETE", path, b"").await.success();
    for method in ["GET", "HEAD", "DELETE", "PROPFIND"] {
        assert_eq!(http.send(method, path, b"").await.status, 404, "{method}");
    }
}

#[tokio::test]
async fn a_value_may_be_chunked_or_zstd() {
    let daemon = Daemon::start().await;
    let http = daemon.http();
    for size in SMALL_AND_LARGE {
        let value = Blob::compressible(size);
        http.with("transfer-encoding", "chunked").put("/kv/chunked", &value.data).await.success();
        http.with("content-encoding", "zstd").put("/kv/zstd", &value.zstd()).await.success();
        for path in ["/kv/chunked", "/kv/zstd"] {
            assert_same(&http.get(path).await.success(), &value.data);
        }
    }
}

#[tokio::test]
async fn each_path_is_its_own_key() {
    let daemon = Daemon::start().await;
    let (http, blob) = (daemon.http(), Blob::random(10));
    let (long, like_a_blob) = (format!("/kv/{}", "x".repeat(1000)), format!("/kv{}", blob.cas_path()));
    let paths = ["/kv/a", "/kv/A", "/kv/a/b", "/kv/ab", "/kv/caf%C3%A9", &long, &like_a_blob];
    for path in paths {
        http.put(path, path.as_bytes()).await.success();
    }
    for path in paths {
        assert_eq!(http.get(path).await.success(), path.as_bytes());
    }
    assert_eq!(http.get(&blob.cas_path()).await.status, 404);
}

#[tokio::test]
async fn a_key_is_not_a_file_name() {
    let daemon = Daemon::start().await;
    let http = daemon.http();
    let format = std::fs::read(daemon.home.data_dir().join("FORMAT")).unwrap();
    for path in ["/kv/../FORMAT", "/kv/../../FORMAT", "/kv/%2e%2e/%2e%2e/FORMAT"] {
        assert_ne!(http.get(path).await.body, format);
        http.put(path, b"overwritten").await;
    }
    assert_eq!(std::fs::read(daemon.home.data_dir().join("FORMAT")).unwrap(), format);
}

#[tokio::test]
async fn webdav_describes_values_and_collections() {
    let daemon = Daemon::start().await;
    let http = daemon.http().with("depth", 0);
    http.put("/kv/a&b", &noise(1234)).await.success();
    let value = http.send("PROPFIND", "/kv/a&b", b"").await;
    assert_eq!(value.status, 207);
    assert_contains(value.header("content-type").unwrap(), "xml");
    assert_contains(&value.text(), "getcontentlength>1234<");
    assert!(!value.text().contains("collection") && !value.text().contains("a&b"), "{}", value.text());

    for path in ["/kv/", "/kv/never/made/"] {
        let collection = http.send("PROPFIND", path, b"").await;
        assert_eq!(collection.status, 207);
        assert_contains(&collection.text(), "collection");
    }
    let options = http.send("OPTIONS", "/kv/", b"").await;
    assert!(options.header("dav").is_some());
    for method in ["GET", "HEAD", "PUT", "DELETE", "PROPFIND", "MKCOL"] {
        assert_contains(options.header("allow").unwrap(), method);
    }
    assert_eq!(http.send("POST", "/kv/a&b", b"").await.status, 405);
}

#[tokio::test]
async fn a_reader_sees_one_whole_value_while_it_is_replaced() {
    let daemon = Daemon::start().await;
    let (http, values) = (daemon.http(), [noise(KIB), noise(2 * MIB), noise(2 * MIB)]);
    http.put("/kv/key", &values[0]).await.success();
    let writer = async |first| {
        for value in values.iter().cycle().skip(first).take(9) {
            http.put("/kv/key", value).await.success();
        }
    };
    let reader = async {
        for _ in 0..30 {
            assert!(values.contains(&http.get("/kv/key").await.success()));
        }
    };
    tokio::join!(writer(0), writer(1), reader);
}
