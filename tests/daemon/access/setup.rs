//! `buildyard setup` with credentials. tests/clients/access.sh gives what it prints to the real tools.

use super::fixtures::*;

#[tokio::test]
async fn setup_fits_the_caller_or_says_why_the_tool_cannot() {
    let daemon = Authority::new().start("[auth]\nanonymous = []").await;
    let reader = daemon.token("reader", "read").await;
    daemon.home.write("reader", &reader);
    daemon.home.write("wrong", "wrong");
    let plain = format!("--server {}", daemon.address());
    let tls = format!("--server grpcs://{} --ca-certificate ca.pem", daemon.tls_address());
    for (arguments, expected) in [
        (format!("bazel {plain}"), Ok("Bearer TOKEN")),
        (format!("bazel {tls} --token-file reader"), Ok("--noremote_upload_local_results")),
        (format!("bazel {tls} --token-file reader"), Ok(&format!("--bes_header='authorization=Bearer {reader}'"))),
        (format!("bazel {tls} --token-file reader"), Ok(&format!("https://{}/invocations", daemon.tls_address()))),
        (format!("buck2 {tls} --token-file reader"), Ok(&format!("Bearer {reader}"))),
        (format!("pants {tls} --token-file reader"), Ok("remote_cache_write = false")),
        (format!("gradle {tls} --token-file reader"), Ok(&format!("https://{}/kv/", daemon.tls_address()))),
        (format!("bazel --server {}", daemon.admin_socket()), Ok(&format!("grpcs://{}", daemon.tls_address()))),
        (format!("bazel {tls} --token-file wrong"), Err("wrong")),
        (format!("bazel {tls} --token-file reader --execute"), Err("`execute`")),
        (format!("ccache {tls} --token-file reader"), Err("no TLS")),
        (format!("recc {plain} --token-file reader"), Err("only over TLS")),
        (format!("siso {plain} --token-file reader"), Err("only over TLS")),
        (format!("just {tls}"), Err("--client-certificate")),
    ] {
        let output = run(daemon.home.command().arg("setup").args(arguments.split(' '))).await;
        match expected {
            Ok(part) => assert_contains(&output.text(), part),
            Err(part) => assert_contains(&output.failure(1), part),
        }
    }
}
