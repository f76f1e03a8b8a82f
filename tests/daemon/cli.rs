//! The client commands.

use crate::support::*;

#[tokio::test]
async fn status_describes_the_daemon() {
    let daemon = Daemon::with_max_size(64 * MIB).await;
    daemon.client().await.put_all(&Blob::many(3, 100 * KIB)).await;
    let status = daemon.status().await;
    assert_eq!(status["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(status["pid"], daemon.process.pid());
    assert_eq!(status["data_dir"], daemon.home.data_dir().to_str().unwrap());
    assert!(status["listen"].as_array().unwrap().contains(&daemon.address().into()), "{status}");
    assert!(status["uptime_seconds"].is_u64());
    assert_eq!(status["warnings"], serde_json::json!([]));
    assert_eq!(status["cache"]["entries"], 3);
    assert_eq!(status["cache"]["max_size_bytes"], 64 * MIB);
    assert!(status["cache"]["size_bytes"].as_u64().unwrap() >= 300 << 10);

    let text = run(daemon.home.command().args(["status", "--server", &daemon.admin_socket()])).await.text();
    assert_contains(&text, daemon.address());
    assert_contains(&text, "MiB");
}

#[tokio::test]
async fn the_default_server_is_the_local_admin_socket() {
    // With a network of its own, the command cannot fall back on whatever has the default port.
    let (home, offline) = (Home::new(), ["unshare", "-rn"]);
    if !wrapper_works(&home, &offline).await {
        return skipped("`unshare -rn` does not work here");
    }
    let daemon = home.spawn(home.command().args(["serve", "--listen", ANY_PORT, "--log-format", "json"])).await;
    let status = run(home.command_under(&offline).args(["status", "--json"])).await.success();
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&status).unwrap()["pid"], daemon.process.pid());
}

#[tokio::test]
async fn cat_writes_exactly_the_blob() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for blob in [
        Blob::new(""),
        Blob::random(9 * MIB),
        Blob::hashed(Function::Blake3, noise(100)),
        Blob::hashed(Function::Sha1, "x"),
    ] {
        client.put_zstd(&blob).await;
        assert_same(&daemon.cli(&["cat", &blob.id()]).await.success(), &blob.data);
        assert_same(&daemon.cli(&["cat", &blob.id(), "--instance", "a/b"]).await.success(), &blob.data);
    }
    let absent = Blob::random(10);
    assert_contains(&daemon.cli(&["cat", &absent.id()]).await.failure(1), &absent.digest.hash);
}

#[tokio::test]
async fn cat_into_a_closed_pipe_ends_quietly() {
    let daemon = Daemon::start().await;
    let blob = Blob::random(MIB);
    daemon.client().await.put(&blob).await;
    let mut command = tokio::process::Command::from(daemon.home.command());
    command.args(["cat", &blob.id(), "--server", daemon.address()]).kill_on_drop(true);
    let mut child = command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = within("cat to end", child.wait_with_output()).await.unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[tokio::test]
async fn setup_gives_each_client_the_servers_address() {
    let daemon = Daemon::start().await;
    let address = daemon.address();
    for (client, expected) in [
        ("bazel", format!("--remote_cache=grpc://{address}")),
        ("buck2", "tls = false".into()),
        ("pants", format!("grpc://{address}")),
        ("ccache", format!("http://{address}/kv/")),
        ("sccache", "SCCACHE_WEBDAV_ENDPOINT".into()),
        ("recc", "RECC_".into()),
        ("siso", "reapi".into()),
        ("moon", format!("grpc://{address}")),
    ] {
        let text = daemon.cli(&["setup", client]).await.text();
        assert_contains(&text, address);
        assert_contains(&text.to_lowercase(), &expected.to_lowercase());
    }
    assert_contains(&daemon.cli(&["setup", "bazel", "--instance", "team"]).await.text(), "--remote_instance_name=team");
}

#[tokio::test]
async fn an_unreachable_server_is_a_failure_that_names_it() {
    let home = Home::new();
    let server = unix(&home.path("nobody.sock"));
    for arguments in [&["status"][..], &["status", "--json"], &["cat", &Blob::random(10).id()]] {
        assert_contains(
            &run(home.command().args(arguments).args(["--server", &server])).await.failure(1),
            "nobody.sock",
        );
    }
}

#[tokio::test]
async fn bad_usage_exits_with_2() {
    let daemon = Daemon::start().await;
    let hash = Blob::random(10).digest.hash;
    for arguments in [&["frobnicate"][..], &["status", "--frobnicate"], &["cat"], &["cat", &hash], &["cat", "xyz/3"]] {
        daemon.cli(arguments).await.failure(2);
    }
    assert_contains(&daemon.cli(&["setup", "make"]).await.failure(2), "bazel");
    let home = Home::new();
    run(&mut home.command()).await.failure(2);
    for [flag, value] in [["--max-size", "lots"], ["--max-size", "1KiB"], ["--listen", "nonsense"]] {
        assert_contains(&run(home.serve().args([flag, value])).await.failure(2), value);
    }
    assert!(!home.data_dir().exists());
}

#[tokio::test]
async fn help_and_version_are_printed() {
    let home = Home::new();
    let help = run(home.command().arg("--help")).await.text();
    for command in ["serve", "status", "setup", "cat"] {
        assert_contains(&help, command);
    }
    assert_contains(&run(home.command().arg("--version")).await.text(), env!("CARGO_PKG_VERSION"));
}
