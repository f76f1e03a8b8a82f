//! Who may see the pages.

use super::fixtures::*;
use crate::queue::fixtures::{Queue, text};

const CLOSED: &str = "auth.anonymous = []";

fn form(token: &str, next: &str) -> Vec<u8> {
    format!("token={}&next={}", escaped(token), escaped(next)).into()
}

/// A browser that has signed in.
async fn sign_in(daemon: &Daemon, token: &str) -> Http {
    let reply = daemon.http().send("POST", "/ui/sign-in", &form(token, "")).await;
    let cookie = reply.header("set-cookie").unwrap();
    assert!(cookie.contains("; HttpOnly") && cookie.contains("; SameSite=Lax") && !cookie.contains(token), "{cookie}");
    daemon.http().with("cookie", format!("other=1; {}", cookie.split(';').next().unwrap()))
}

#[tokio::test]
async fn a_session_lasts_until_signing_out_or_revocation() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let (token, http) = (daemon.token("priya", "read").await, daemon.http());
    assert_contains(&http.get("/ui/trends?days=7").await.refused(401), "name=\"next\" value=\"/ui/trends?days=7\"");
    for wrong in ["", "wrong", &daemon.token("worker", "work").await, &"a".repeat(17 * KIB)] {
        let reply = http.send("POST", "/ui/sign-in", &form(wrong, "")).await;
        assert!([401, 413].contains(&reply.status) && reply.header("set-cookie").is_none(), "{wrong:.20}");
    }
    http.with("cookie", format!("buildyard_session={token}")).get("/").await.refused(401);

    let (first, second) = (sign_in(&daemon, &token).await, sign_in(&daemon, &token).await);
    assert_contains(&first.page("/").await, "Sign out priya");
    assert_contains(first.send("POST", "/ui/sign-out", b"").await.header("set-cookie").unwrap(), "Max-Age=0");
    first.get("/").await.refused(401);
    second.page("/").await;
    daemon.admin(&["token", "revoke", "priya"]).await.success();
    second.get("/").await.refused(401);
    daemon.token("priya", "read").await;
    second.get("/").await.refused(401);
}

#[tokio::test]
async fn a_token_has_only_so_many_sessions() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let (token, other) = (daemon.token("priya", "read").await, daemon.token("omar", "read").await);
    let mut browsers = vec![sign_in(&daemon, &other).await];
    for _ in 0..101 {
        browsers.push(sign_in(&daemon, &token).await);
    }
    for (browser, status) in browsers.iter().zip([200, 401, 200]) {
        assert_eq!(browser.get("/ui/setup").await.status, status);
    }
}

#[tokio::test]
async fn the_cookie_is_good_for_pages_only() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let (browser, blob) = (sign_in(&daemon, &daemon.token("root", "admin").await).await, Blob::new(""));
    browser.page(&format!("/ui/blobs/{}", blob.id())).await;
    for (method, path) in [("GET", "/metrics"), ("GET", &blob.cas_path()), ("PUT", &blob.ac_path()), ("PUT", "/kv/a")] {
        browser.send(method, path, b"").await.refused(401);
    }
    let call =
        browser.with("content-type", "application/grpc").send("POST", "/buildyard.v1.Admin/ListTokens", &[0; 5]).await;
    assert_eq!(Status::from_header_map(&call.headers).map(|status| status.code()), Some(Code::Unauthenticated));
    let page = browser.page("/ui/sql?query=DELETE+FROM+actions").await;
    assert_contains(&page, "role=\"alert\"");
}

#[tokio::test]
async fn signing_in_leads_only_to_our_own_pages() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let token = daemon.token("priya", "read").await;
    let kept = ["/ui/trends?days=7", "/invocations/7/log"].map(|next| (next, next));
    let foreign = [
        "https://elsewhere.example/ui/",
        "//elsewhere.example",
        "/\\elsewhere.example",
        "javascript:1",
        "/ui/\r\na: b",
    ];
    for (next, place) in kept.into_iter().chain(foreign.map(|next| (next, "/ui/builds"))) {
        let reply = daemon.http().send("POST", "/ui/sign-in", &form(&token, next)).await;
        assert_eq!((reply.status, reply.header("location")), (303, Some(place)), "{next}");
    }
    let page = daemon.http().send("POST", "/ui/sign-in", &form("wrong", "/ui/\"><evil")).await.refused(401);
    assert!(!page.contains("<evil"));
}

#[tokio::test]
async fn another_sites_page_can_neither_read_nor_sign_in_or_out() {
    let daemon = Daemon::start().await;
    let token = daemon.token("priya", "read").await;
    let browser = sign_in(&daemon, &token).await;
    let embedded = browser.with("sec-fetch-site", "cross-site").with("sec-fetch-mode", "no-cors");
    for foreign in [browser.with("origin", "https://elsewhere.example"), browser.with("origin", "null"), embedded] {
        for (method, path) in [("GET", "/ui/builds"), ("POST", "/ui/sign-in"), ("POST", "/ui/sign-out")] {
            let reply = foreign.send(method, path, &form(&token, "")).await;
            assert_eq!((reply.status, reply.header("set-cookie")), (403, None), "{path}");
        }
    }
    assert_contains(&browser.page("/").await, "Sign out priya");
    for path in ["/ui/builds", "/invocations/7", "/ui/sign-in"] {
        let (status, page) = daemon.caller().with("host", "rebound.example").http("GET", path, b"").await.unwrap();
        assert!(status == 403 && page.contains("auth.allowed_hosts"), "{path}");
    }
}

#[tokio::test]
async fn the_queues_pages_go_by_the_buckets_acls() {
    let settings = "queue.buckets = [{ name = 'open', acls = [{ role = 'WRITER', group = '*' }] },
        { name = 'guarded', acls = [{ role = 'WRITER', identity = 'user:insider' }] }]";
    let daemon = Daemon::with_settings(settings).await;
    let (insider, outsider) = (daemon.token("insider", "read").await, daemon.token("outsider", "read").await);
    let queue = Queue::json(&daemon).token(&insider);
    queue.put(json!({"bucket": "open", "tags": ["plan:common"]})).await;
    let build = queue.put(json!({"bucket": "guarded", "tags": ["plan:hidden"]})).await;
    let (insider, own) = (sign_in(&daemon, &insider).await, format!("/ui/queue/{}", text(&build["id"])));
    for stranger in [daemon.http(), sign_in(&daemon, &outsider).await] {
        for path in
            ["/ui/queue", "/ui/queue?bucket=guarded", &own, "/ui/sql?query=SELECT+key||':'||value+FROM+queue_tags"]
        {
            assert_contains(&insider.page(path).await, "plan:hidden");
            assert!(!stranger.get(path).await.text().contains("plan:hidden"), "{path}");
        }
        let list = stranger.page("/ui/queue").await;
        assert!(list.contains("plan:common") && !list.contains("guarded"), "{list}");
    }
}
