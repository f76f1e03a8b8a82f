//! `backup`, `restore` and `check`.

use crate::history::fixtures::*;
use std::cell::{Cell, RefCell};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub async fn restore(home: &Home, backup: &Path) -> Output {
    run(home.command().arg("restore").arg(backup).arg("--data-dir").arg(home.data_dir())).await
}

pub async fn check(home: &Home, flags: &[&str]) -> Output {
    run(home.command().arg("check").args(flags).arg("--data-dir").arg(home.data_dir())).await
}

/// What `check` lists.
async fn findings(home: &Home) -> String {
    let output = check(home, &[]).await;
    assert_eq!(output.code, Some(1), "{}", output.stderr);
    String::from_utf8(output.stdout).unwrap()
}

async fn back_up(daemon: &Daemon) -> PathBuf {
    daemon.admin(&["backup", "backup"]).await.success();
    daemon.home.path("backup")
}

async fn restored(backup: &Path) -> Daemon {
    let home = Home::new();
    restore(&home, backup).await.success();
    check(&home, &[]).await.success();
    home.start(Daemon::ROOMY).await
}

/// All that does not depend on the order or the time of arrival.
async fn answers(daemon: &Daemon) -> Vec<Value> {
    let (client, mut all) = (daemon.client().await, vec![daemon.admin_json(&["token", "list"]).await]);
    for name in ["", "username", "host", "correlatedInvocations", "toolInvocations", "executions"] {
        all.push(client.list(&format!("yard/{name}"), "").await.into());
    }
    for by in ["invocation", "correlated", "target", "mnemonic", "worker", "day", "username", "host"] {
        all.push(daemon.json(&["cost", "--by", by]).await);
    }
    for query in [
        "SELECT id, invocation_id, target, completed_at, cost FROM actions JOIN expenses USING (sequence) ORDER BY 1",
        "SELECT id, uri, scopes FROM invocations ORDER BY 1",
        "SELECT * FROM cache_totals ORDER BY 1, 2, 3",
    ] {
        all.push(daemon.sql(query).await);
    }
    all
}

fn contents(folder: &Path) -> Vec<(Vec<u8>, PathBuf)> {
    disk::files(folder).into_keys().map(|path| (fs::read(&path).unwrap(), path)).collect()
}

fn entries(folder: &Path) -> Vec<String> {
    sorted(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()))
}

#[tokio::test]
async fn a_backup_under_load_is_one_instant_and_gives_the_same_answers() {
    let daemon = Daemon::start().await;
    let (client, blob, token) = (daemon.client().await, Blob::random(100), daemon.token("ci", "read").await);
    let builds = ["ada", "bo", "omar", "priya"].map(Build::by);
    builds[0].on(&client).put(&blob).await;
    builds[0].call(&client).await;

    let (acknowledged, is_done) = (RefCell::new(Vec::new()), Cell::new(false));
    let load = builds.each_ref().map(async |build| {
        while !is_done.get() {
            let runs = [build.run(), build.run().padded(8 * KIB), build.again().making("//kiln:fire", "Link").run()];
            client.log(&runs).await;
            acknowledged.borrow_mut().extend(runs);
        }
    });
    let (_, (before, backup)) = tokio::join!(futures_util::future::join_all(load), async {
        eventually("some history", async || acknowledged.borrow().len() >= 300).await;
        let before = acknowledged.borrow().len();
        let backup = back_up(&daemon).await;
        is_done.set(true);
        (before, backup)
    });
    let runs = acknowledged.into_inner();
    assert!(runs.len() > before, "there was no load");
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);

    let copy = restored(&backup).await;
    let reader = copy.client().await.token(&token);
    let kept = reader.list("yard/executions", "").await;
    assert!(names(&runs[..before]).iter().all(|name| kept.contains(name)), "acknowledged actions are missing");
    copy.assert_charged(kept.len()).await;
    assert_eq!(copy.sql("SELECT count(*) FROM actions").await, json!([[kept.len()]]));
    for run in runs.iter().filter(|run| kept.contains(&run.name())) {
        assert!(reader.execution(&run.name()).await.unwrap().response == run.response(), "{} differs", run.name());
    }
    assert!(!reader.has(&blob).await, "the cache is in the backup");

    // The copy knows which of these it has.
    copy.client().await.log(&runs).await;
    let expected = answers(&daemon).await;
    assert_eq!(answers(&copy).await, expected);
    let piped = daemon.home.write("piped", daemon.admin(&["backup", "-"]).await.success());
    assert_eq!(answers(&restored(&piped).await).await, expected);
}

#[tokio::test]
async fn totals_that_have_outlived_their_events_are_restored() {
    let daemon = Daemon::with_settings("history.max_executions = 5").await;
    daemon.client().await.log(&Build::by("ada").runs(40)).await;
    daemon.await_executions(5).await;
    let copy = restored(&back_up(&daemon).await).await;
    copy.assert_charged(40).await;
    assert_eq!(answers(&copy).await, answers(&daemon).await);
}

#[tokio::test]
async fn an_execution_in_flight_ends_after_a_restore_for_lack_of_its_inputs() {
    let daemon = Daemon::with_settings("execution.slots = 0").await;
    let execution = daemon.client().await.start(&job::sh("true")).await;
    let home = Home::new();
    restore(&home, &back_up(&daemon).await).await.success();
    let copy = home.start_with("execution.sandbox = false", &[]).await;
    copy.client().await.wait(&execution.name()).await.unwrap().finish().await.failure(Code::FailedPrecondition);
}

#[tokio::test]
async fn a_backup_that_is_not_whole_is_refused_and_leaves_nothing() {
    const HEADER: &[u8] = b"buildyard backup 1\n";
    let daemon = Daemon::start().await;
    daemon.client().await.log(&[(); 20].map(|()| Build::by("ada").run().padded(16 * KIB))).await;
    let whole = fs::read(back_up(&daemon).await).unwrap();
    let (frame, end) = (whole.strip_prefix(HEADER).unwrap(), whole.len());
    let items = decompress(frame);
    let flipped = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    let mut cases = vec![
        ("format 2", [b"buildyard backup 2\n", frame].concat()),
        ("backup", b"some other file\n".into()),
        ("backup", [HEADER, &compress(&items[..items.len() / 2])].concat()),
        ("backup", [HEADER, &compress(&[0xff; 64])].concat()),
        ("backup", [HEADER, &compress(b"")].concat()),
    ];
    cases.extend([0, 5, HEADER.len(), end / 2, end - 4, end - 1].map(|length| ("backup", whole[..length].to_vec())));
    cases.extend([0, HEADER.len(), HEADER.len() + 40, end / 2, end - 1].map(|at| ("backup", flipped(at))));
    for (number, (cause, bytes)) in cases.into_iter().enumerate() {
        let (home, exists) = (Home::new(), number % 2 == 0);
        if exists {
            fs::create_dir(home.data_dir()).unwrap();
        }
        let output = restore(&home, &home.write("file", bytes)).await;
        assert_eq!(output.code, Some(1), "case {number}: {}", output.stderr);
        assert_contains(&output.stderr, cause);
        assert_eq!(entries(&home.path("")), ["data", "file"][!exists as usize..], "case {number}");
        assert!(!exists || entries(&home.data_dir()).is_empty(), "case {number}");
    }
}

#[tokio::test]
async fn nothing_is_restored_over_what_is_there() {
    let daemon = Daemon::start().await;
    let backup = back_up(&daemon).await;
    daemon.client().await.log(&Build::by("ada").runs(1)).await;
    restore(&daemon.home, &backup).await.failure(1);
    daemon.assert_charged(1).await;

    let other = Home::new();
    fs::create_dir_all(other.path("data/log")).unwrap();
    other.write("data/log/notes.txt", "precious");
    for home in &[daemon.stop().await, other] {
        let before = contents(&home.data_dir());
        assert_contains(&restore(home, &backup).await.failure(1), "empty");
        assert!(contents(&home.data_dir()) == before, "the folder was changed");
    }
}

#[tokio::test]
async fn a_backup_that_fails_leaves_the_older_one() {
    let daemon = Daemon::start().await;
    let older = daemon.home.write("backup", "the older one");
    assert_contains(&daemon.cli(&["backup", "backup"]).await.failure(1), "admin");
    assert_contains(&daemon.admin(&["backup", "absent/backup"]).await.failure(1), "absent");
    assert_eq!(fs::read(&older).unwrap(), b"the older one");
    assert_eq!(entries(&daemon.home.path("")), ["backup", "data"]);
    assert!(fs::read(back_up(&daemon).await).unwrap().starts_with(b"buildyard backup 1\n"));
}

#[tokio::test]
async fn check_finds_a_flipped_byte_in_the_cache_and_repair_drops_only_that_entry() {
    for size in SMALL_AND_LARGE {
        let daemon = Daemon::start().await;
        let (client, blobs) = (daemon.client().await, Blob::many(3, size));
        for blob in &blobs {
            client.put(blob).await;
        }
        client.log(&Build::by("ada").runs(3)).await;
        assert_contains(&check(&daemon.home, &[]).await.failure(1), "in use");
        let (expected, home) = (answers(&daemon).await, daemon.stop().await);
        check(&home, &[]).await.success();

        disk::Place::of(&home, &blobs[1].data).flip(size as i64 / 2);
        let found = findings(&home).await;
        assert_contains(&found, "data/cache/");
        assert_eq!(findings(&home).await, found, "the first check changed something");
        check(&home, &["--repair"]).await.success();
        check(&home, &[]).await.success();

        let daemon = home.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        assert_eq!(client.find_missing(digests(&blobs)).await.unwrap(), digests([&blobs[1]]));
        client.assert_serves(&blobs[0]).await;
        client.assert_serves(&blobs[2]).await;
        assert_eq!(answers(&daemon).await, expected);
    }
}

#[tokio::test]
async fn repair_mends_the_sql_file_but_does_not_hide_damage_in_the_log() {
    let daemon = Daemon::start().await;
    daemon.client().await.log(&[(); 3].map(|()| Build::by("ada").run().padded(8 * KIB))).await;
    let (expected, home) = (answers(&daemon).await, daemon.kill().await);
    check(&home, &[]).await.success();

    let home = home.start(Daemon::ROOMY).await.stop().await;
    let mut sql = fs::read(home.path("data/sql/history.sqlite")).unwrap();
    sql[4096..].fill(0xee);
    home.write("data/sql/history.sqlite", sql);
    assert_contains(&findings(&home).await, "SQL");
    check(&home, &["--repair"]).await.success();
    check(&home, &[]).await.success();
    let daemon = home.start(Daemon::ROOMY).await;
    assert_eq!(answers(&daemon).await, expected);

    let home = daemon.stop().await;
    let (mut payloads, path) =
        contents(&home.path("data/log/payloads")).into_iter().max_by_key(|it| it.0.len()).unwrap();
    payloads[12 * KIB] ^= 1;
    fs::write(path, payloads).unwrap();
    assert_contains(&findings(&home).await, "log");
    assert_eq!(check(&home, &["--repair"]).await.code, Some(1));
    assert!(home.path("data/sql/history.sqlite").exists());
    let daemon = home.start(Daemon::ROOMY).await;
    daemon.assert_charged(3).await;

    let older = home.write("backup", "the last good one");
    assert_contains(&daemon.admin(&["backup", "backup"]).await.failure(1), "backup.damaged");
    assert_eq!(fs::read(older).unwrap(), b"the last good one");
    restored(&home.path("backup.damaged")).await.assert_charged(3).await;
}

#[tokio::test]
async fn check_makes_no_data_folder() {
    let home = Home::new();
    assert_contains(&check(&home, &[]).await.failure(1), "data");
    assert!(!home.data_dir().exists());
    fs::create_dir(home.data_dir()).unwrap();
    assert_contains(&check(&home, &["--repair"]).await.failure(1), "data");
    assert_eq!(entries(&home.data_dir()), NOTHING);
}
