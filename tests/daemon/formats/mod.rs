//! A data folder and a backup of each format, as the version that introduced it wrote them. They are never made anew:
//! a test that fails here has found a change that would cost users their data.
//!
//! This file writes and reads the fixtures' cache, history and tokens, and `domains` the rest. `sample` adds the kinds
//! of record that the fixtures lack, `answers` asks a daemon about all of them, and `upgrade` compares the answers of
//! the released binary and the current one.

pub mod answers;
mod domains;
pub mod sample;
mod upgrade;

use crate::access::fixtures::{READS, UNKNOWN};
use crate::backup::{check, restore};
use crate::history::fixtures::*;
use std::fs;
use std::path::{Path, PathBuf};

/// Nothing may age.
fn settings() -> String {
    let bucket = |name| format!("{{ name = '{name}', acls = [{{ role = 'WRITER', group = '*' }}] }}");
    format!(
        "cache.max_size = '64MiB'\nhistory.max_age = '100y'\njust.program = '{}'\n\
         execution = {{ slots = 0, worker_wait = '100y', client_wait = '100y' }}\n\
         queue = {{ timeout = '100y', buckets = [{}, {}] }}",
        crate::targets::serving::ANALYSER,
        bucket("try"),
        bucket("ci"),
    )
}

fn folder(format: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}"))
}

fn id(number: u8) -> String {
    format!("00000000-0000-4000-8000-{number:012}")
}

fn build() -> Build {
    Build { id: id(1), correlated: id(2), uri: format!("ci://ada@bench-7/kiln#{}", id(2)), ..Build::by("ada") }
}

fn runs() -> [Run; 3] {
    [0, 1, 2].map(|n| Run {
        uuid: id(10 + n),
        action: Blob::new([n]),
        completed: FEBRUARY_28 + DAY * i64::from(n),
        // The last is too large for the database itself.
        others: vec![Any { type_url: "type.googleapis.com/example.Note".into(), value: vec![n; 2000 * n as usize] }],
        ..build().run()
    })
}

/// One of each way to be stored. The last arrives compressed.
fn blobs() -> [Blob; 4] {
    let blake3 = Blob::hashed(Function::Blake3, "hashed with BLAKE3");
    [Blob::new("small"), Blob::new("large ".repeat(300_000)), blake3, Blob::new("compressed ".repeat(1000))]
}

fn queued() -> job::Job {
    job::sh("true").with(|job| job.action.salt.clear())
}

async fn assert_has_the_history(daemon: &Daemon, folder: &Path) {
    let client = daemon.client().await;
    for run in runs() {
        assert_eq!(client.execution(&run.name()).await.unwrap().response, run.response());
    }
    assert_eq!(client.list("yard/correlatedInvocations", "username=ada").await, [id(2)]);
    assert_eq!(client.list("yard/toolInvocations", &build().invocations_filter()).await, [id(1)]);
    assert_eq!(client.list("yard/executions", &build().executions_filter()).await, names(&runs()));
    assert_eq!(daemon.costs("target", &[]).await, json!([["//kiln:glaze", "EUR", 0.75, 3]]));
    assert_eq!(
        daemon.sql("SELECT substr(completed_at, 1, 10), cpu_seconds FROM actions ORDER BY 1").await,
        json!([["2024-02-28", 4.0], ["2024-02-29", 4.0], ["2024-03-01", 4.0]])
    );
    let totals = daemon.sql("SELECT hits, misses, stored FROM cache_totals WHERE hits AND stored").await;
    assert_eq!(totals, json!([[1, 1, 1]]));
    let [waiting] = &client.list("executions", "status=queued").await[..] else { panic!("one execution is queued") };
    assert_eq!(client.state(waiting).await.metadata.action_digest, Some(queued().blob().digest));

    assert_eq!(
        columns(&daemon.admin_json(&["token", "list"]).await, &["name", "groups"]),
        json!([["kept", ["robots"]]])
    );
    let tokens = fs::read_to_string(folder.join("tokens")).unwrap();
    let (kept, revoked) = tokens.trim().split_once('\n').unwrap();
    assert_eq!(
        [daemon.caller().bearer(kept).may().await, daemon.caller().bearer(revoked).may().await],
        [READS, UNKNOWN]
    );
    domains::assert_has_their_records(daemon).await;
}

async fn assert_is_read_whole(folder: &Path) {
    let home = Home::new();
    let archive = home.write("data.tar", decompress(&fs::read(folder.join("data.tar.zst")).unwrap()));
    run(std::process::Command::new("tar").arg("-xof").arg(archive).current_dir(home.path(""))).await.success();
    let home = domains::assert_sends_the_backlog(home, &settings()).await;
    for flags in [&[][..], &["--rebuild-indices"]] {
        let daemon = domains::assert_has_what_needs_the_cache(home.start_with(&settings(), flags).await).await;
        assert_has_the_history(&daemon, folder).await;
        let client = daemon.client().await.instance(YARD);
        for blob in blobs() {
            client.assert_serves(&blob).await;
        }
        assert_eq!(client.get_result(&runs()[0].action).await.unwrap(), result_with(&blobs()[..2]));
        let origin = daemon.json(&["origin", &runs()[0].action.id(), "--instance", YARD]).await.to_string();
        assert!(origin.contains("ada") && origin.contains(&id(1)), "{origin}");
        assert_eq!(daemon.http().get("/kv/replaced").await.success(), b"new");
        daemon.http().get("/kv/deleted").await.refused(404);
        // Repeats are still known as such.
        client.log(&runs()).await;
        daemon.assert_charged(3).await;
        check(&daemon.stop().await, &[]).await.success();
    }

    let home = Home::new();
    restore(&home, &folder.join("backup")).await.success();
    assert_has_the_history(&home.start_with(&settings(), &[]).await, folder).await;
}

async fn current_format(daemon: &Daemon) -> String {
    fs::read_to_string(daemon.home.path("data/FORMAT")).unwrap().split_whitespace().last().unwrap().into()
}

#[tokio::test]
async fn every_format_up_to_the_current_one_is_read_whole() {
    for format in 1..=current_format(&Daemon::start().await).await.parse::<u32>().unwrap() {
        assert_is_read_whole(&folder(&format.to_string())).await;
    }
}

#[tokio::test]
#[ignore = "it writes into tests/fixtures; run it once for each new format"]
async fn keep_the_current_format() {
    let folder = folder(&current_format(&Daemon::start().await).await);
    fs::create_dir(&folder).expect("a format that has no fixture yet");
    write_fixture(Home::new(), &folder).await;
    assert_is_read_whole(&folder).await;
}

/// Starts the home's binary and has it store a fixture's records. The secrets of the tokens go into `folder`.
async fn start_filled(home: Home, folder: &Path) -> Daemon {
    let daemon = home.start_with(&settings(), &[]).await;
    let client = daemon.client().await;
    let http = daemon.http();
    let [small, large, blake3, compressed] = blobs();
    for blob in [&small, &large, &blake3] {
        client.put(blob).await;
    }
    client.put_zstd(&compressed).await;
    let (builder, action) = (build().on(&client), &runs()[0].action);
    assert_refused(builder.get_result(action).await, Code::NotFound);
    builder.put_result(action, &result_with([&small, &large])).await.unwrap();
    builder.get_result(action).await.unwrap();
    for (method, name, body) in
        [("PUT", "replaced", "old"), ("PUT", "replaced", "new"), ("PUT", "deleted", "x"), ("DELETE", "deleted", "")]
    {
        http.send(method, &format!("/kv/{name}"), body.as_bytes()).await.success();
    }
    client.log(&runs()).await;
    client.start(&queued()).await;
    let kept = daemon.admin(&["token", "create", "kept", "--allow", "read", "--group", "robots"]).await.text();
    fs::write(folder.join("tokens"), format!("{kept}{}\n", daemon.token("revoked", "read").await)).unwrap();
    daemon.admin(&["token", "revoke", "revoked"]).await.success();
    domains::fill(&daemon).await;
    domains::build_a_target(daemon).await
}

/// Has the home's binary write a data folder and a backup into `folder`.
async fn write_fixture(home: Home, folder: &Path) {
    let daemon = start_filled(home, folder).await;
    assert_has_the_history(&daemon, folder).await;
    fs::write(folder.join("backup"), daemon.admin(&["backup", "-"]).await.success()).unwrap();

    let home = domains::leave_a_backlog(daemon.stop().await, &settings()).await;
    let mut tar = std::process::Command::new("tar");
    tar.args(["-c", "--exclude=ballast", "--owner=0", "--group=0", "--numeric-owner", "data"])
        .current_dir(home.path(""));
    fs::write(folder.join("data.tar.zst"), zstd::encode_all(&*run(&mut tar).await.success(), 19).unwrap()).unwrap();
}
