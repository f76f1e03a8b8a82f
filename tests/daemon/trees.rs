//! GetTree.

use crate::support::*;
use std::collections::BTreeSet;

fn leaf() -> re::Directory {
    directory(&[&Blob::random(8)], &[])
}

async fn store(client: &Client, directories: &[&re::Directory]) {
    for directory in directories {
        client.put(&Blob::of(*directory)).await;
    }
}

fn hashes<'a>(directories: impl IntoIterator<Item = &'a re::Directory>) -> Vec<String> {
    let mut hashes: Vec<_> = directories.into_iter().map(|directory| Blob::of(directory).digest.hash).collect();
    hashes.sort();
    hashes
}

fn listed(pages: &[re::GetTreeResponse]) -> Vec<String> {
    hashes(pages.iter().flat_map(|page| &page.directories))
}

#[tokio::test]
async fn every_descendant_is_listed() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (deep, empty) = (leaf(), re::Directory::default());
    let middle = directory(&[], &[&deep, &empty]);
    let root = directory(&[&Blob::random(8)], &[&middle]);
    // The empty directory is the empty blob, which needs no upload.
    store(&client, &[&root, &middle, &deep, &leaf()]).await;

    let pages = client.get_tree(&Blob::of(&root), 0, "").await.unwrap();
    assert_eq!(listed(&pages), hashes([&root, &middle, &deep, &empty]));
    assert_eq!(pages.last().unwrap().next_page_token, "");
    assert_eq!(listed(&client.get_tree(&Blob::of(&empty), 0, "").await.unwrap()), hashes([&empty]));
}

#[tokio::test]
async fn a_missing_root_is_not_found_and_a_missing_branch_is_left_out() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (present, absent) = (leaf(), leaf());
    let root = directory(&[], &[&absent, &present]);
    assert_refused(client.get_tree(&Blob::of(&root), 0, "").await, Code::NotFound);
    store(&client, &[&root, &present]).await;
    assert_eq!(listed(&client.get_tree(&Blob::of(&root), 0, "").await.unwrap()), hashes([&root, &present]));
}

#[tokio::test]
async fn each_token_leads_to_exactly_the_remaining_pages() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let leaves: Vec<_> = (0..9).map(|_| leaf()).collect();
    let branches: Vec<_> = leaves.chunks(3).map(|three| directory(&[], &three.iter().collect::<Vec<_>>())).collect();
    let root = directory(&[], &branches.iter().collect::<Vec<_>>());
    let all: Vec<_> = leaves.iter().chain(&branches).chain([&root]).collect();
    store(&client, &all).await;

    for page_size in [1, 4, 13, 14] {
        let pages = client.get_tree(&Blob::of(&root), page_size, "").await.unwrap();
        assert_eq!(listed(&pages), hashes(all.iter().copied()));
        for (i, page) in pages.iter().enumerate() {
            assert!(page.directories.len() <= page_size as usize);
            assert_eq!(page.next_page_token.is_empty(), i + 1 == pages.len(), "only the last page has no token");
            if !page.next_page_token.is_empty() {
                let rest = client.get_tree(&Blob::of(&root), page_size, &page.next_page_token).await.unwrap();
                assert_eq!(listed(&rest), listed(&pages[i + 1..]));
            }
        }
    }
}

#[tokio::test]
async fn shared_directories_do_not_multiply() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    // 2^60 paths lead through these 61 directories.
    let mut levels = vec![leaf()];
    for i in 0..60 {
        levels.push(directory(&[], &[&levels[i], &levels[i]]));
    }
    store(&client, &levels.iter().collect::<Vec<_>>()).await;
    assert_eq!(listed(&client.get_tree(&Blob::of(&levels[60]), 0, "").await.unwrap()), hashes(&levels));
}

#[tokio::test]
async fn pages_of_large_directories_fit_in_a_message() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let large = |i: usize| re::Directory {
        symlinks: vec![re::SymlinkNode { name: i.to_string(), target: "x".repeat(900 * KIB), node_properties: None }],
        ..Default::default()
    };
    let children: Vec<_> = (0..7).map(large).collect();
    let root = directory(&[], &children.iter().collect::<Vec<_>>());
    store(&client, &children.iter().chain([&root]).collect::<Vec<_>>()).await;
    for page_size in [0, 1000] {
        let pages = client.get_tree(&Blob::of(&root), page_size, "").await.unwrap();
        assert_eq!(listed(&pages).into_iter().collect::<BTreeSet<_>>().len(), 8);
    }
}

#[tokio::test]
async fn nonsense_is_an_invalid_argument() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (root, not_a_directory) = (Blob::of(&leaf()), Blob::new([0xff; 20]));
    client.put_all([&root, &not_a_directory]).await;
    assert_contains(&assert_refused(client.get_tree(&root, 0, "no such token").await, Code::InvalidArgument), "token");
    assert_refused(client.get_tree(&root, -1, "").await, Code::InvalidArgument);
    assert_refused(client.get_tree(&not_a_directory, 0, "").await, Code::InvalidArgument);
}
