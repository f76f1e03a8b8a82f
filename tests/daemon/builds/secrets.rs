//! Secrets in build events are never stored or logged.

use super::fixtures::*;
use rustix::process::Signal;

/// Each secret has this in it.
const MARK: &str = "sesame";

#[tokio::test]
async fn secrets_are_found_nowhere() {
    let mut daemon = Home::new().start_with("", &["--log-level", "debug"]).await;
    let (client, token) = (daemon.client().await, daemon.token("ci", "read").await);
    let build = Build::with_prefix("ci://priya:sesame-in-the-id@bench-7#");
    let flags = [
        "--remote_header=authorization=Bearer sesame-remote",
        "--bes_header",
        "x-team=sesame-bes",
        "--remote_exec_header=x-build=sesame-exec",
        "--client_env=HOME=/home/sesame-home",
        "--client_env=DEPLOY_TOKEN=sesame-client",
        "--client_env=PASSPHRASE=sesame is the word",
        "--action_env=FLAVOUR=sesame-action",
        "--test_env=A=sesame-test",
        "--repo_env=B=sesame-repo",
        "--define=API_KEY=sesame-define",
        "--remote_cache=grpcs://priya:sesame-url@cache.invalid",
        "--default_override=1:build=--remote_header=x-rc=sesame-rc",
        "--build_request_id=ci://priya:sesame-in-the-id@bench-7",
        "--copt=-DKEPT",
    ];
    let later = "said sesame-client and sesame-remote; sesame is the word";
    let requests = build.requests([
        started("build"),
        command_line(&flags),
        options(&flags),
        // Fields and events that the daemon does not know: structured command lines among them.
        bep((18, field(1, "original")), (22, field(2, "sesame-unknown"))),
        workspace_status(&[
            ("STABLE_PASSWORD", "sesame-status"),
            ("BUILD_SCM_REMOTE", "https://ghp_sesame0123456789abcdef@git.invalid/kiln"),
        ]),
        build_metadata(&[("NPM_TOKEN", "sesame-metadata"), ("REPO_URL", "https://bot:sesame-git@git.invalid/kiln")]),
        progress("INFO: Reading rc options: --bes_header=x-other=sesame-console --copt=-DKEPT\n"),
        progress(&format!("curl -H 'Authorization: Bearer sesame-curl' and {token}\n")),
        progress(&format!("{later}\n")),
        failed_action("//kiln:fire", "Genrule", "exec env - DB_PASSWORD=sesame-message /bin/sh", &Blob::new("log")),
        not_built("//kiln:fire", later),
        aborted("//kiln:cool", 6, later),
        tool_log(field(1, "critical path").and(3, later)),
        finished(1, "BUILD_FAILURE"),
        end(),
    ]);
    // What the first stream has learnt must hold for the second.
    client.publish(&requests[..8]).await.unwrap();
    client.publish(&requests[8..]).await.unwrap();
    assert_contains(&daemon.console(&build).await, "said <removed> and <removed>; <removed>\n");
    let details = daemon.page(&build.page("details")).await;
    for kept in ["--copt=-DKEPT", "--action_env=FLAVOUR=", "x-team=", "grpcs://priya@cache.invalid", "git.invalid/kiln"]
    {
        assert_contains(&details, kept);
    }
    assert!(!details.contains("DEPLOY_TOKEN"), "the client's environment goes with its names");

    drop(client);
    daemon.process.signal(Signal::TERM);
    daemon.process.wait().await;
    let files = disk::files(&daemon.home.data_dir()).into_keys();
    let mut places: Vec<_> = files.map(|path| String::from_utf8_lossy(&std::fs::read(path).unwrap()).into()).collect();
    places.extend(daemon.process.log());
    for text in &places {
        assert_eq!(between(text, MARK, " ").first().map(|rest| format!("{rest:.20}")), None);
        assert!(!text.contains(&token));
    }
    assert!(places.iter().any(|text| text.contains("Reading rc options")), "the search sees what is stored");
}
