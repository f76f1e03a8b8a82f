//! What a page from elsewhere can make a visitor's browser send.

use super::fixtures::*;

#[tokio::test]
async fn only_requests_of_the_daemons_own_pages_and_of_tools_pass() {
    let authority = Authority::new();
    let daemon = authority.start("[auth]\nallowed_hosts = ['proxy.example']").await;
    let (plain, tls) = (daemon.caller(), authority.caller(daemon.tls_address(), None));
    let (token, machine) = (daemon.token("ci", "write").await, rustix::system::uname());
    let (host, origin) = (|name: &str| plain.with("host", name), |url: &str| plain.with("origin", url));
    let site = |site| plain.with("sec-fetch-site", site).with("sec-fetch-mode", "no-cors");
    for (number, (caller, passes)) in [
        (host("localhost"), true),
        (host("LOCALHOST:8980"), true),
        (host("[::1]:8980"), true),
        (host(machine.nodename().to_str().unwrap()), true),
        (host("proxy.example:443"), true),
        (host("rebound.example"), false),
        (host("localhost.rebound.example"), false),
        (host("127.0.0.1.rebound.example:8980"), false),
        (host("rebound.example").with("origin", "http://rebound.example"), false),
        (host("rebound.example").bearer(&token), true),
        (tls.with("host", "cache.example"), true),
        (origin(&format!("http://{}", daemon.address())), true),
        (host("proxy.example").with("origin", "https://proxy.example"), true),
        (origin("https://elsewhere.example"), false),
        (origin("http://127.0.0.1:1"), false),
        (origin("null"), false),
        (origin("https://elsewhere.example").basic("ci", &token), false),
        (tls.with("origin", "https://elsewhere.example"), false),
        (site("same-origin"), true),
        (site("none"), true),
        (site("cross-site"), false),
    ]
    .into_iter()
    .enumerate()
    {
        for protocol in ["http/1.1", "h2"] {
            for method in ["PUT", "GET"] {
                let reply = caller.send(protocol, method, &format!("/kv/{number}"), b"").await.unwrap();
                assert_eq!(reply.status(), if passes { 200 } else { 403 }, "case {number}: {method} over {protocol}");
                assert_eq!(reply.headers().get("access-control-allow-origin"), None);
            }
        }
        assert_eq!(daemon.http().get(&format!("/kv/{number}")).await.status, if passes { 200 } else { 404 });
    }
    let link = site("cross-site").with("sec-fetch-mode", "navigate").with("sec-fetch-dest", "document");
    assert_eq!(link.http("GET", "/", b"").await.unwrap().0, 200);
    assert_contains(&host("rebound.example").http("GET", "/", b"").await.unwrap().1, "auth.allowed_hosts");
}

#[tokio::test]
async fn grpc_is_exempt_only_where_no_browser_can_send_it() {
    const STATUS: &str = "/buildyard.v1.Daemon/GetStatus";
    let authority = Authority::new();
    let daemon = authority.start("").await;
    let renamed = daemon.caller().with("host", "rebound.example");
    assert_eq!(renamed.grpc(STATUS).await.code(), Code::Ok);

    let from_a_page = authority.caller(daemon.tls_address(), None).with("origin", "https://elsewhere.example");
    for (caller, protocol) in [(renamed, "http/1.1"), (from_a_page, "h2")] {
        let reply =
            caller.with("content-type", "application/grpc").send(protocol, "POST", STATUS, &[0; 5]).await.unwrap();
        let code = Status::from_header_map(reply.headers()).map(|status| status.code());
        assert!(reply.status() == 403 || code == Some(Code::PermissionDenied), "{protocol}: {reply:?}");
    }
}
