//! Limits of the docs, each at its value and one above. Those that are not here are beside their subject.

use crate::support::*;

/// `attempt` must succeed with `limit`, and be refused with one more, in words that hold `cause`.
async fn assert_limit<T>(limit: usize, cause: &str, attempt: impl AsyncFn(usize) -> Result<T, Status>) {
    attempt(limit).await.map(drop).unwrap_or_else(|status| panic!("{limit} is refused: {status}"));
    let status = attempt(limit + 1).await.err().unwrap_or_else(|| panic!("more than {limit} is taken"));
    assert_contains(status.message(), cause);
}

/// The message that `make` gives when it is padded to `length` bytes.
fn sized<M: Message>(length: usize, make: impl Fn(usize) -> M) -> M {
    let message = make(length - (make(length - 1000).encoded_len() - (length - 1000)));
    assert_eq!(message.encoded_len(), length);
    message
}

#[tokio::test]
async fn names() {
    let (daemon, blob) = (Daemon::start().await, Blob::random(9));
    let client = daemon.client().await;
    assert_limit(1024, "1024", async |n| client.instance(&"i".repeat(n)).find_missing(digests([&blob])).await).await;
    let name = |n| format!("uploads/{}/{}", "u".repeat(n), blob.name());
    assert_limit(256, "256", async |n| client.write(finished(&name(n), 0, &blob.data)).await).await;

    let path = |n| format!("/kv/{}", "k".repeat(n));
    daemon.http().put(&path(4096), b"kept").await.success();
    assert_contains(&daemon.http().put(&path(4097), b"lost").await.refused(414), "4096");
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    assert_eq!(daemon.http().get(&path(4096)).await.success(), b"kept");
}

#[tokio::test]
async fn the_size_of_a_message() {
    let (daemon, blob) = (Daemon::start().await, Blob::new(vec![7; 17 * MIB]));
    let client = daemon.client().await;
    assert_limit(16 * MIB, "16 MiB", async |length| {
        let resource_name = blob.upload_name();
        let first = sized(length, |n| WriteRequest {
            resource_name: resource_name.clone(),
            data: blob.data[..n].into(),
            ..Default::default()
        });
        let rest = finished(&resource_name, first.data.len() as i64, &blob.data[first.data.len()..]);
        client.write([vec![first], rest].concat()).await
    })
    .await;
}

#[tokio::test]
async fn the_short_parts_of_a_message() {
    let (daemon, action) = (Daemon::start().await, Blob::random(9));
    let client = daemon.client().await;
    client.put_result(&action, &Default::default()).await.unwrap();
    assert_limit(500_000, "500000", async |count| {
        let request = re::GetActionResultRequest {
            action_digest: Some(action.digest.clone()),
            inline_output_files: vec!["a".into(); count],
            ..Default::default()
        };
        client.action_cache().get_action_result(request).await
    })
    .await;
}

#[tokio::test]
async fn a_zstd_window() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    // The byte that describes 128 MiB. The next is an eighth more.
    assert_limit(17 << 3, "zstd", async |window| {
        let blob = Blob::random(300 * KIB);
        let mut frame = vec![0x28, 0xb5, 0x2f, 0xfd, 0, window as u8];
        for (number, block) in blob.data.chunks(100 * KIB).enumerate() {
            frame.extend([&(block.len() << 3 | usize::from(number == 2)).to_le_bytes()[..3], block].concat());
        }
        let name = blob.zstd_upload_name();
        client.write(finished(&name, 0, &frame)).await?;
        client.assert_serves(&blob).await;
        Ok(())
    })
    .await;
}

fn folder_of(children: impl IntoIterator<Item = re::Digest>) -> Blob {
    let node = |(name, digest): (usize, _)| re::DirectoryNode { name: name.to_string(), digest: Some(digest) };
    Blob::of(&re::Directory { directories: children.into_iter().enumerate().map(node).collect(), ..Default::default() })
}

fn folder_with_link(name: String) -> re::Directory {
    re::Directory {
        symlinks: vec![re::SymlinkNode { name, target: "a".into(), ..Default::default() }],
        ..Default::default()
    }
}

#[tokio::test]
async fn the_directories_of_a_page() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let leaves: Vec<_> = (0..10_000).map(|name| Blob::of(&folder_with_link(name.to_string()))).collect();
    client.put_all(&leaves).await;
    for (count, expected) in [(9_999, &[10_000][..]), (10_000, &[10_000, 1])] {
        let root = folder_of(digests(&leaves[..count]));
        client.put(&root).await;
        let pages = client.get_tree(&root, i32::MAX, "").await.unwrap();
        assert_eq!(pages.iter().map(|page| page.directories.len()).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test]
#[ignore = "heavy"]
async fn the_directories_of_a_tree() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    assert_limit(1_000_000, "1000000", async |count| {
        // Those that are missing count too.
        let absent: Vec<_> = (21..count).map(|n| re::Digest { hash: format!("{n:064x}"), size_bytes: 1 }).collect();
        let middle: Vec<_> = absent.chunks(50_000).map(|part| folder_of(part.to_vec())).collect();
        let root = folder_of(digests(&middle));
        for blob in middle.iter().chain([&root]) {
            client.put(blob).await;
        }
        client.get_tree(&root, 0, "").await
    })
    .await;
}

#[tokio::test]
#[ignore = "heavy"]
async fn the_size_of_a_directory() {
    let (daemon, action) = (Daemon::start().await, Blob::random(9));
    let client = daemon.client().await;
    assert_limit(100 * MIB, "100 MiB", async |length| {
        let tree =
            Blob::of(&sized(length, |n| re::Tree { root: Some(folder_with_link("n".repeat(n))), children: vec![] }));
        client.put(&tree).await;
        let output = re::OutputDirectory { path: "a".into(), tree_digest: Some(tree.digest), ..Default::default() };
        client
            .put_result(&action, &re::ActionResult { output_directories: vec![output], ..Default::default() })
            .await?;
        client.get_result(&action).await
    })
    .await;
}

#[tokio::test]
async fn a_tokens_name_and_groups() {
    let daemon = Daemon::start().await;
    let create = async |length, groups| {
        let mut command = daemon.home.command();
        command.args(["token", "create", &"n".repeat(length), "--allow=read", "--server", &daemon.admin_socket()]);
        run(command.args((0..groups).map(|group| format!("--group=g{group}")))).await
    };
    assert_contains(&create(65, 32).await.failure(1), "64");
    assert_contains(&create(64, 33).await.failure(1), "32");
    create(64, 32).await.success();
}

#[tokio::test]
async fn the_size_of_a_settings_file() {
    let (home, padded) = (Home::new(), |length| "#".repeat(length - 24) + "\ncache.max_size = '3GiB'");
    let config = home.write("settings.toml", padded(MIB + 1));
    assert_contains(&run(home.serve().arg("--config").arg(&config)).await.failure(1), "1 MiB");
    home.write("settings.toml", padded(MIB));
    assert_eq!(home.spawn(home.serve().arg("--config").arg(&config)).await.count("max_size_bytes").await, 3 << 30);
}
