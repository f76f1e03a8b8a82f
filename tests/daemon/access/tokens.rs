//! A token's life.

use super::fixtures::*;
use crate::history::fixtures::{Build, LogStream, columns};

const CLOSED: &str = "auth.anonymous = []";

#[tokio::test]
async fn tokens_and_their_revocation_survive_a_crash() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let create = ["token", "create", "ci", "--allow", "write,execute", "--group", "robots", "--group", "ops"];
    let printed = daemon.admin(&create).await.text();
    let (ci, gone) = (printed.strip_suffix('\n').unwrap(), daemon.token("gone", "read").await);
    assert!(ci.len() >= 32 && !ci.contains(char::is_whitespace), "{printed:?} is not just a token");
    assert_eq!(daemon.caller().bearer(&gone).may().await, READS);
    daemon.admin(&["token", "revoke", "gone"]).await.success();

    let daemon = daemon.kill().await.start_with(CLOSED, &[]).await;
    let list = columns(&daemon.admin_json(&["token", "list"]).await, &["name", "allow", "groups"]);
    assert_eq!(list, json!([["ci", ["write", "execute"], ["ops", "robots"]]]));
    assert_eq!(daemon.caller().bearer(ci).may().await, WRITES);
    assert_eq!(daemon.caller().bearer(&gone).may().await, UNKNOWN);

    let again = daemon.token("gone", "write").await;
    assert_eq!(daemon.caller().bearer(&again).may().await, WRITES);
    assert_eq!(daemon.caller().bearer(&gone).may().await, UNKNOWN, "the name brought the old token back");
}

#[tokio::test]
async fn a_token_is_sent_as_bearer_or_as_a_password() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let (token, caller) = (daemon.token("ci", "write").await, daemon.caller());
    for (header, expected) in [
        (format!("Bearer {token}"), WRITES),
        (format!("bearer  {token}"), WRITES),
        (format!("Basic {}", base64(&format!("anyone:{token}"))), WRITES),
        (format!("BASIC {}", base64(&format!(":{token}"))), WRITES),
        (format!("Bearer {}", &token[..token.len() - 1]), UNKNOWN),
        (format!("Bearer {token}0"), UNKNOWN),
        (format!("Basic {}", base64("ci:")), UNKNOWN),
        (format!("Basic {token}"), UNKNOWN),
        (format!("Digest {token}"), UNKNOWN),
        ("Bearer ci".into(), UNKNOWN),
        ("Bearer".into(), UNKNOWN),
        ("Bearer \"?\"".into(), UNKNOWN),
    ] {
        assert_eq!(caller.with("authorization", &header).may().await, expected, "{header}");
    }
    // Browsers and Gradle send a password only when asked.
    assert_contains(daemon.http().get("/metrics").await.header("www-authenticate").unwrap(), "Basic");
}

#[tokio::test]
async fn commands_take_the_token_from_a_variable_or_a_file() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let token = daemon.token("ops", "admin").await;
    assert_contains(&daemon.cli(&["token", "list"]).await.failure(1), "BUILDYARD_TOKEN");
    let mut command = daemon.home.command();
    command.args(["token", "list", "--server", daemon.address()]).env("BUILDYARD_TOKEN", &token);
    assert_contains(&run(&mut command).await.text(), "ops");
    for file in [token.clone(), format!("{token}\n"), format!("\u{feff}{token}\r\n")] {
        daemon.home.write("token", file);
        assert_contains(&daemon.cli(&["token", "list", "--token-file", "token"]).await.text(), "ops");
    }
    daemon.home.write("token", "\u{feff}\r\n");
    assert_contains(&daemon.cli(&["token", "list", "--token-file", "token"]).await.failure(1), "is empty");
    assert_contains(&daemon.cli(&["status", "--token-file", "absent"]).await.stderr, "absent");
}

#[tokio::test]
async fn revoking_holds_on_open_connections_and_streams() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await.token(&daemon.token("ci", "write").await);
    let (blob, runs) = (Blob::random(2 * MIB), Build::by("ada").runs(2));
    let name = blob.upload_name();
    let write = client.start_write(unfinished(&name, 0, &blob.data[..MIB]));
    client.await_progress(&name).await;
    let mut log = LogStream::open(&client);
    log.send(&runs[0].record());
    log.ack().await.unwrap();

    daemon.admin(&["token", "revoke", "ci"]).await.success();
    assert_refused(client.find_missing(Vec::new()).await, Code::Unauthenticated);
    write.send(finished("", MIB as i64, &blob.data[MIB..]));
    assert_refused(write.close().await, Code::Unauthenticated);
    log.send(&runs[1].record());
    assert_refused(log.ack().await, Code::Unauthenticated);
    assert!(!daemon.client().await.has(&blob).await);
    daemon.assert_charged(1).await;
}

#[tokio::test]
async fn a_result_bears_its_tokens_name() {
    let daemon = Daemon::start().await;
    let (token, client, [by_grpc, by_http, by_another]) =
        (daemon.token("ci@example", "write").await, daemon.client().await, [(); 3].map(|()| Blob::random(10)));
    client.token(&token).put_result(&by_grpc, &result_with([])).await.unwrap();
    let reply =
        daemon.caller().basic("x", &token).http("PUT", &by_http.ac_path(), &result_with([]).encode_to_vec()).await;
    assert_eq!(reply.unwrap().0, 200);
    client.put_result(&by_another, &result_with([])).await.unwrap();
    assert_eq!(daemon.json(&["origin", &by_grpc.id()]).await["writer"], "ci@example");
    daemon.cli(&["purge", "--writer", "ci@example"]).await.success();
    for (action, code) in [(by_grpc, Code::NotFound), (by_http, Code::NotFound), (by_another, Code::Ok)] {
        assert_eq!(code_of(client.get_result(&action).await), code);
    }
}

#[tokio::test]
async fn a_wrong_request_changes_no_token() {
    let daemon = Daemon::with_settings(CLOSED).await;
    let (token, long) = (daemon.token("ci", "read").await, "n".repeat(65));
    let groups: Vec<_> = (0..33).map(|i| format!("--group=g{i}")).collect();
    let crowded: Vec<_> =
        ["create", "new", "--allow", "read"].into_iter().chain(groups.iter().map(String::as_str)).collect();
    for (arguments, cause) in [
        (&["create", "ci", "--allow", "admin"][..], "ci"),
        (&["create", "two words", "--allow", "read"], "two words"),
        (&["create", "", "--allow", "read"], "64"),
        (&["create", &long, "--allow", "read"], "64"),
        (&["create", "new", "--allow", "read,wrote"], "wrote"),
        (&["create", "new"], "--allow"),
        (&crowded, "32"),
        (&["revoke", "nobody"], "nobody"),
    ] {
        let output = daemon.admin(&[&["token"], arguments].concat()).await;
        assert!(matches!(output.code, Some(1 | 2)) && output.stdout.is_empty(), "{arguments:?}");
        assert_contains(&output.stderr, cause);
    }
    assert_eq!(columns(&daemon.admin_json(&["token", "list"]).await, &["name"]), json!([["ci"]]));
    assert_eq!(daemon.caller().bearer(&token).may().await, READS);
}

#[tokio::test]
async fn tokens_next_to_anonymous_writers_are_warned_of() {
    let daemon = Daemon::with_settings("").await;
    assert_eq!(daemon.warnings().await, "");
    assert_contains(&daemon.admin(&["token", "create", "ci", "--allow", "write"]).await.stderr, "auth.anonymous");
    assert_contains(&daemon.warnings().await, "auth.anonymous");
    daemon.reload("auth.anonymous = ['read']").await;
    assert_eq!(daemon.admin(&["token", "create", "other", "--allow", "write"]).await.stderr, "");
    assert_eq!(daemon.warnings().await, "");
}

#[tokio::test]
async fn no_secret_is_in_a_log_an_error_or_a_file() {
    let mut daemon = Home::new().start_with(CLOSED, &["--log-level", "trace"]).await;
    let token = daemon.token("ci", "read").await;
    // Every token sent below has this part.
    let (secret, mut said) = (&token[token.len() - 21..token.len() - 1], String::new());
    for sent in [token.clone(), token[..token.len() - 1].into(), format!("{token} and more")] {
        let caller = daemon.caller();
        for caller in [
            caller.bearer(&sent),
            caller.basic("ci", &sent),
            caller.basic(&sent, ""),
            caller.with("authorization", &sent),
        ] {
            said += &caller.http("PUT", "/kv/x", b"x").await.unwrap().1;
            said += caller.grpc("/buildyard.v1.Results/Purge").await.message();
        }
    }
    let (address, with_password) = (daemon.address(), format!("grpc://ci:{token}@{}", daemon.address()));
    for (sent, arguments) in [
        (token.clone(), &["token", "list", "--server", address][..]),
        (token.clone(), &["status", "--help"]),
        (token.clone(), &["worker", "--log-level", "trace", "--server", address]),
        (token.clone(), &["status", "--server", &with_password]),
        (format!("{token}\u{7}\n."), &["status", "--server", address]),
    ] {
        let output = run(daemon.home.command().args(arguments).env("BUILDYARD_TOKEN", sent)).await;
        said += &(output.stderr + &String::from_utf8_lossy(&output.stdout));
    }
    said += &daemon.admin(&["token", "revoke", &token]).await.stderr;
    for arguments in [&["token", "list"][..], &["status"]] {
        said += &daemon.admin_json(arguments).await.to_string();
    }
    said += &daemon.caller().bearer(&token).http("GET", "/metrics", b"").await.unwrap().1;
    let backup = daemon.admin(&["backup", "-"]).await.success();
    daemon.process.signal(rustix::process::Signal::TERM);
    daemon.process.wait().await;
    let log = daemon.process.log().join("\n");
    assert_contains(&log, "refused");

    let files = disk::files(&daemon.home.data_dir()).into_keys().filter(|path| !path.ends_with("ballast"));
    let mut stored: Vec<_> = files.flat_map(|path| std::fs::read(path).unwrap()).collect();
    stored.extend(decompress(backup.strip_prefix(b"buildyard backup 1\n").unwrap()));
    for text in [&said, &log, &*String::from_utf8_lossy(&stored)] {
        for form in [secret.into(), base64(&format!("ci:{token}"))] {
            assert_eq!(text.lines().find(|line| line.contains(&form)), None);
        }
    }
}
