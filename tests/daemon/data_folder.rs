//! Which folders the commands take for theirs, and that they destroy nothing else.

use crate::backup::{check, restore};
use crate::history::fixtures::*;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::SystemTime;

const PRECIOUS: &str = "precious";

fn plant(home: &Home, name: &str) -> PathBuf {
    fs::create_dir_all(home.path(name).parent().unwrap()).unwrap();
    home.write(name, PRECIOUS)
}

#[track_caller]
fn assert_kept(path: &Path) {
    assert_eq!(fs::read_to_string(path).ok().as_deref(), Some(PRECIOUS), "{}", path.display());
}

#[derive(Debug, PartialEq)]
struct Snapshot {
    modified: SystemTime,
    files: BTreeMap<PathBuf, Vec<u8>>,
}

fn snapshot(home: &Home) -> Snapshot {
    let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
    let files = disk::files(&home.data_dir()).into_keys().map(read).collect();
    Snapshot { modified: home.data_dir().metadata().unwrap().modified().unwrap(), files }
}

fn entries(folder: &Path) -> Vec<String> {
    sorted(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()))
}

async fn back_up(daemon: &Daemon) -> PathBuf {
    daemon.admin(&["backup", "backup"]).await.success();
    daemon.home.path("backup")
}

#[tokio::test]
async fn a_folder_without_a_format_that_holds_one_of_our_names_is_refused_untouched() {
    let daemon = Daemon::start().await;
    daemon.token("ci", "read").await;
    let backup = back_up(&daemon).await;
    let mut names = entries(&daemon.home.data_dir());
    assert!(names.contains(&"work".into()), "{names:?}");
    names.extend(["just", "why", "sql", "log.unfinished", "FORMAT.unfinished", "RESTORING"].map(String::from));

    for name in names {
        for planted in [format!("data/{name}"), format!("data/{name}/project/thesis.txt")] {
            let home = Home::new();
            plant(&home, &planted);
            let before = snapshot(&home);
            assert_contains(&run(&mut home.serve()).await.failure(1), &name);
            let mut worker = home.command();
            worker.args(["worker", "--server", daemon.address(), "--data-dir", "data"]);
            assert_contains(&run(&mut worker).await.failure(1), &name);
            assert_contains(&restore(&home, &backup).await.failure(1), &name);
            assert_contains(&check(&home, &["--repair"]).await.failure(1), "FORMAT");
            assert_eq!(snapshot(&home), before, "{planted}");
        }
    }
}

#[tokio::test]
async fn a_link_with_one_of_our_names_is_refused_even_if_it_leads_nowhere() {
    for name in ["work", "FORMAT.unfinished"] {
        let home = Home::new();
        fs::create_dir(home.data_dir()).unwrap();
        symlink(home.path("elsewhere"), home.data_dir().join(name)).unwrap();
        assert_contains(&run(&mut home.serve()).await.failure(1), name);
        assert_eq!(entries(&home.path("")), ["data"]);
    }
}

#[tokio::test]
async fn other_content_gets_a_warning_and_stays() {
    let home = Home::new();
    plant(&home, "data/lost+found/#12");
    let daemon = home.start(Daemon::ROOMY).await;
    assert!(!daemon.warnings().await.contains("already holds"));
    let backup = back_up(&daemon).await;

    let home = Home::new();
    let planted = ["a", "b", "c", "d/e", "f"].map(|name| plant(&home, &format!("data/{name}")));
    assert_contains(&home.start(Daemon::ROOMY).await.warnings().await, r#"holds "a", "b", "c" and 2 more"#);
    for path in planted {
        assert_kept(&path);
    }

    let home = Home::new();
    let notes = plant(&home, "data/notes.txt");
    restore(&home, &home.write("broken", "no backup")).await.failure(1);
    assert_eq!(entries(&home.data_dir()), ["notes.txt"]);
    let restored = restore(&home, &backup).await;
    assert_contains(&restored.stderr, "notes.txt");
    restored.success();
    assert_kept(&notes);
}

#[tokio::test]
async fn a_first_start_that_was_killed_starts_again() {
    let copy = fs::read(Daemon::start().await.home.path("data/FORMAT.copy")).unwrap();
    let cases = [
        ("FORMAT.unfinished", &b""[..]),
        ("FORMAT.unfinished", &copy[..10]),
        ("FORMAT.unfinished", &[0; 24]),
        ("FORMAT.unfinished", &copy),
        ("FORMAT.copy", &copy),
    ];
    for (name, content) in cases {
        let home = Home::new();
        fs::create_dir(home.data_dir()).unwrap();
        home.write(&format!("data/{name}"), content);
        let warnings = home.start(Daemon::ROOMY).await.warnings().await;
        assert!(!warnings.contains("FORMAT"), "{warnings}");
    }
}

#[tokio::test]
async fn a_restore_that_was_killed_is_not_served_and_can_be_repeated() {
    let daemon = Daemon::start().await;
    daemon.client().await.log(&Build::by("ada").runs(3)).await;
    let backup = back_up(&daemon).await;

    let home = Home::new();
    let mut command = home.command();
    let mut stuck = Process::spawn(command.args(["restore", "-", "--data-dir", "data"]).stdin(Stdio::piped()));
    let mark = home.path("data/RESTORING");
    eventually("the restore to begin", async || fs::read(&mark).is_ok_and(|text| !text.is_empty())).await;
    stuck.signal(rustix::process::Signal::KILL);
    stuck.wait().await;
    // This is what a kill leaves after the log has got its name.
    plant(&home, "data/log/part");

    assert_contains(&run(&mut home.serve()).await.failure(1), "restore");
    restore(&home, &backup).await.success();
    assert!(!mark.exists());
    home.start(Daemon::ROOMY).await.assert_charged(3).await;
}

#[tokio::test]
async fn a_lost_or_damaged_format_file_is_written_anew() {
    let daemon = Daemon::start().await;
    let blob = Blob::random(100);
    daemon.client().await.put(&blob).await;
    let home = daemon.stop().await;
    let cases = [("FORMAT", None), ("FORMAT", Some("")), ("FORMAT", Some("garbled")), ("FORMAT.copy", Some("garbled"))];
    for (name, content) in cases {
        let path = home.data_dir().join(name);
        let sound = fs::read(&path).unwrap();
        let damage = || match content {
            Some(content) => fs::write(&path, content).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        };
        damage();
        let found = check(&home, &[]).await;
        assert_eq!(found.code, Some(1));
        assert_contains(&String::from_utf8_lossy(&found.stdout), &format!("{name} is"));
        check(&home, &["--repair"]).await.success();
        assert_eq!(fs::read(&path).unwrap(), sound);

        damage();
        let daemon = home.start(Daemon::ROOMY).await;
        assert_contains(&daemon.warnings().await, &format!("{name} is"));
        daemon.client().await.assert_serves(&blob).await;
        assert_eq!(fs::read(&path).unwrap(), sound);
        daemon.stop().await;
    }
}

#[tokio::test]
async fn only_our_own_files_are_removed_where_links_lead() {
    let home = Daemon::start().await.stop().await;
    let planted = ["project/thesis.txt", "20240101/0/notes.txt", "scratch/20240101/notes.txt", "graphs/own.sqlite"]
        .map(|name| plant(&home, &format!("shared/{name}")));
    for name in ["work", "sql", "just", "why"] {
        let path = home.data_dir().join(name);
        let _ = fs::remove_dir_all(&path);
        symlink(home.path("shared"), path).unwrap();
    }
    let leftover = plant(&home, "shared/buildyard-0123abcd/0/output");
    let daemon = home.start(Daemon::ROOMY).await;
    eventually("the leftover to go", async || !leftover.exists()).await;
    check(&daemon.stop().await, &["--repair"]).await.success();
    assert!(home.path("data/sql").is_symlink());
    for path in planted {
        assert_kept(&path);
    }
}

#[tokio::test]
async fn a_start_removes_from_work_only_what_actions_left() {
    let home = Daemon::start().await.stop().await;
    let planted = ["project/thesis.txt", "20240101/notes.txt"].map(|name| plant(&home, &format!("data/work/{name}")));
    let of_format_1 = plant(&home, "data/work/0123abcd/0/output");
    let daemon = home.start(Daemon::ROOMY).await;
    eventually("the leftover to go", async || !of_format_1.exists()).await;
    daemon.stop().await;
    for path in planted {
        assert_kept(&path);
    }
}

#[tokio::test]
async fn a_file_that_has_taken_the_place_of_a_socket_outlives_the_daemon() {
    let home = Home::new();
    let daemon = home.spawn(home.serve().args(["--listen", &unix(&home.path("api.sock"))])).await;
    fs::remove_file(home.path("api.sock")).unwrap();
    let file = plant(&home, "api.sock");
    daemon.stop().await;
    assert_kept(&file);
    assert!(!home.path("data/admin.sock").exists());
}

#[tokio::test]
async fn a_backup_does_not_replace_a_link_to_standard_output() {
    let daemon = Daemon::start().await;
    let link = daemon.home.path("stdout");
    symlink("/proc/self/fd/1", &link).unwrap();
    let mut command = daemon.home.command_under(&["sh", "-c", r#"exec "$0" "$@" >redirected"#]);
    command.args(["backup", "stdout", "--server", &daemon.admin_socket()]);
    assert_contains(&run(&mut command).await.failure(1), "use -");
    assert!(link.is_symlink());
}
