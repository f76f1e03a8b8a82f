//! The git store: what it remembers, its bound, and damage.

use super::fixtures::*;
use super::packing::{members, tar};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

fn stored_bytes(home: &Home) -> usize {
    let files = disk::files(&home.data_dir().join("just/git"));
    files.iter().filter(|(path, _)| !path.ends_with("HEAD")).map(|(_, file)| file.blocks() as usize * 512).sum()
}

pub fn object_file(home: &Home, id: &str) -> PathBuf {
    let mut paths = disk::files(&home.data_dir().join("just/git")).into_keys();
    paths.find(|path| path.ends_with(&id[2..])).expect("the object is in the git store")
}

/// Returns a tree that is only in the git store.
async fn add_root(client: &Client) -> String {
    client.unpack(ArchiveType::Tar, &tar(&[("folder/file", file(noise(300 * KIB)))])).await.unwrap()
}

#[tokio::test]
async fn an_archive_is_remembered_after_it_has_gone_and_over_a_crash() {
    let daemon = Daemon::with_settings(SMALL_CACHE).await;
    let (client, archive) = (daemon.client().await, tar(&members(&sample())));
    let request = client.put_archive(ArchiveType::Tar, &archive).await;
    client.archive_tree(request.clone()).await.unwrap();
    client.evict_but(async || ()).await;

    let daemon = daemon.kill().await.start_with(SMALL_CACHE, &[]).await;
    let client = daemon.client().await;
    assert!(!client.has(&git_blob(&*archive)).await);
    assert_eq!(client.archive_tree(request.clone()).await, Ok(tree_id(&sample())));

    let home = daemon.stop().await;
    fs::remove_dir_all(home.data_dir().join("just/git")).unwrap();
    let daemon = home.start_with(SMALL_CACHE, &[]).await;
    let client = daemon.client().await;
    assert_eq!(client.archive_tree(request).await, Err(ArchiveStatus::NotFound));
    assert_eq!(client.unpack(ArchiveType::Tar, &archive).await, Ok(tree_id(&sample())));
    assert_eq!(client.check_root(&tree_id(&sample())).await, CheckStatus::Ok);
}

#[tokio::test]
async fn the_store_keeps_its_bound_and_the_roots_that_are_used() {
    const SETTINGS: &str = "just.max_size = '2MiB'";
    let mut daemon = Daemon::with_settings(SETTINGS).await;
    let (used, unused) = (add_root(&daemon.client().await).await, add_root(&daemon.client().await).await);
    for round in 0..12 {
        if round % 4 == 3 {
            daemon = daemon.kill().await.start_with(SETTINGS, &[]).await;
        }
        let client = daemon.client().await;
        add_root(&client).await;
        assert_eq!(client.check_root(&used).await, CheckStatus::Ok, "round {round}");
        assert!(stored_bytes(&daemon.home) <= 2 * MIB, "round {round}");
    }
    let client = daemon.client().await;
    assert_eq!(client.check_root(&unused).await, CheckStatus::NotFound);
    client.serve_tree(&used).await.unwrap();

    let daemon = daemon.stop().await.start_with("just.max_size = '1MiB'", &[]).await;
    add_root(&daemon.client().await).await;
    assert!(stored_bytes(&daemon.home) <= MIB);
}

#[tokio::test]
async fn what_can_never_fit_costs_no_other_root() {
    let daemon = Daemon::with_settings("just.max_size = '2MiB'").await;
    let client = daemon.client().await;
    let (root, large) = (add_root(&client).await, client.put_tree(&files([("large", file(noise(MIB)))])).await);
    for _ in 0..3 {
        assert_eq!(client.check_root(&large).await, CheckStatus::InternalError);
    }
    assert_eq!(client.check_root(&root).await, CheckStatus::Ok);
}

#[tokio::test]
async fn a_damaged_or_missing_object_is_never_served_and_its_root_comes_back() {
    type Damage = fn(&Home, PathBuf);
    let damages: [(&str, Damage); 4] = [
        ("emptied", |_, path| fs::write(path, "").unwrap()),
        ("overwritten", |_, path| fs::write(path, noise(100)).unwrap()),
        ("swapped", |home, path| _ = fs::copy(object_file(home, &git_blob("deep/data").git_id()), path).unwrap()),
        ("removed", |_, path| fs::remove_file(path).unwrap()),
    ];
    for (what, damage) in damages {
        let daemon = Daemon::start().await;
        let (client, archive) = (daemon.client().await, tar(&members(&sample())));
        let root = client.unpack(ArchiveType::Tar, &archive).await.unwrap();
        damage(&daemon.home, object_file(&daemon.home, &git_blob("data").git_id()));
        assert!(client.serve_tree(&root).await.is_err(), "{what}");
        assert_eq!(client.check_root(&root).await, CheckStatus::NotFound, "{what}");
        assert_eq!(client.unpack(ArchiveType::Tar, &archive).await, Ok(root.clone()));
        client.serve_tree(&root).await.expect(what);
        client.assert_serves_all(&git_objects(&sample())).await;
    }
}

#[tokio::test]
async fn an_archive_that_met_a_full_disk_is_unpacked_once_there_is_room() {
    let Some(daemon) = crate::full_disk::start().await else { return };
    let (client, tree) = (daemon.client().await, files([("folder/file", file(noise(300 * KIB)))]));
    let (earlier, archive) = (add_root(&client).await, tar(&members(&tree)));
    let request = client.put_archive(ArchiveType::Tar, &archive).await;

    // On a full disk the log gives up its reserve, at a moment of its own, and the archive would fit into that.
    fs::remove_file(crate::full_disk::data_dir(&daemon).join("log/ballast")).unwrap();
    let ballast = crate::full_disk::fill_disk(&daemon);
    assert!(client.archive_tree(request.clone()).await.is_err());
    assert_eq!(client.check_root(&earlier).await, CheckStatus::Ok);
    fs::remove_file(ballast).unwrap();
    eventually("unpacking to work", async || client.archive_tree(request.clone()).await == Ok(tree_id(&tree))).await;
    client.serve_tree(&tree_id(&tree)).await.unwrap();
    client.assert_serves_all(&git_objects(&tree)).await;
}
