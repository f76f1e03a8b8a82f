//! A slot reuses its last input tree, and no action can tell.

use super::fixtures::*;
use futures_util::future::join_all;
use std::collections::BTreeSet;

/// A line for each entry, and one more for each line in a file.
const LIST: &str = r"find . -mindepth 1 -type l -printf '%p -> %l\n' -o -type d -printf '%p/\n' \
    -o -perm -100 -printf '%p program of %TY\n' -o -printf '%p file of %TY\n'; find . -type f -exec grep -H '' {} +";

fn listing(tree: &Files) -> Vec<String> {
    let mut lines = BTreeSet::new();
    for (path, node) in tree {
        lines.extend(path.match_indices('/').map(|(end, _)| format!("./{}/", &path[..end])));
        lines.extend(match node {
            Node::Folder => vec![format!("./{path}/")],
            Node::Link(target) => vec![format!("./{path} -> {target}")],
            Node::File { data, executable, .. } => vec![
                format!("./{path} {} of 2000", if *executable { "program" } else { "file" }),
                format!("./{path}:{}", String::from_utf8_lossy(data)),
            ],
        });
    }
    sorted(lines)
}

/// There are few names, so each is in turn a file, a link and a folder.
fn mutate(tree: &mut Files) {
    let dice = noise(6);
    let name = |die: &u8| ["a", "b", "c"][*die as usize % 3];
    let path = dice[..1 + dice[3] as usize % 3].iter().map(name).collect::<Vec<_>>().join("/");
    let within = |inner: &str, outer: &str| format!("{inner}/").starts_with(&format!("{outer}/"));
    tree.retain(|other, _| !within(other, &path) && !within(&path, other));
    let node = match dice[4] % 8 {
        0 => return,
        1 => Node::Folder,
        2 => link(name(&dice[5])),
        3 | 4 => program(name(&dice[5])),
        _ => file(name(&dice[5])),
    };
    tree.insert(path, node);
}

/// Each action lists its inputs and then does some harm to them.
pub async fn assert_each_tree_is_exact(yard: &Yard, rounds: usize) {
    let harms = [
        ":",
        "find . -type f -exec sh -c 'echo spoilt >>$0' {} \\;",
        "find . -mindepth 1 -delete",
        "chmod 000 $(find . -depth ! -type l)",
        "find . -type f -exec chmod +x {} + -exec touch {} +",
        "for name in *; do mv $name $name.moved; ln -s $name.moved $name; done",
        "mkdir -p new/folder; : >new/folder/file",
    ];
    let mut tree = Files::new();
    for round in 0..rounds {
        // Sometimes nothing changes.
        (0..round % 4).for_each(|_| mutate(&mut tree));
        let job = sh(format!("{LIST}; {}", harms[round % harms.len()])).with(|job| job.inputs = tree.clone());
        assert_eq!(sorted(yard.stdout(&job).await.lines()), listing(&tree), "round {round}");
    }
}

#[tokio::test]
async fn each_action_in_a_slot_sees_exactly_its_own_tree() {
    for yard in Yard::of_each_kind("").await {
        assert_each_tree_is_exact(&yard, 70).await;
    }
}

#[tokio::test]
async fn trees_with_and_without_an_overlay_follow_each_other() {
    // The default, which the fixtures would otherwise replace.
    for yard in Yard::sandboxed("# overlay = by size").await {
        assert_each_tree_is_exact(&yard, 70).await;
    }
}

#[tokio::test]
async fn without_an_overlay_an_input_folder_can_be_renamed() {
    for yard in Yard::sandboxed("overlay = false").await {
        let job = sh("perl -e 'rename q(d), q(e) or die'; cat e/x").inputs([("d/x", file("moved"))]);
        assert_eq!(yard.stdout(&job).await, "moved");
    }
}

#[tokio::test]
async fn folders_made_for_one_action_are_not_there_for_the_next() {
    for yard in Yard::of_each_kind("").await {
        let inputs = [("in", file("fine"))];
        yard.build(&sh(": >../out/put/x").inputs(inputs).inside("cwd").outputs(&["../out/put/x"])).await;
        yard.assert_works().await;
    }
}

#[tokio::test]
async fn writing_to_an_input_alters_neither_its_blob_nor_its_twin() {
    for yard in Yard::of_each_kind("").await {
        for blob in SMALL_AND_LARGE.map(Blob::random) {
            let inputs = [("a", file(&*blob.data)), ("twin", file(&*blob.data))];
            for _ in 0..2 {
                let script = "cmp a twin; printf spoilt 1<>a; chmod 777 a; test ! -x twin; sha256sum <twin";
                assert_contains(&yard.stdout(&sh(script).inputs(inputs.clone())).await, &blob.digest.hash);
            }
            yard.assert_serves(&blob).await;
        }
    }
}

#[tokio::test]
async fn a_link_in_one_tree_does_not_lead_the_next_one_outside() {
    let outside = open_folder();
    outside.write("x", "untouched");
    for yard in Yard::of_each_kind("").await {
        let links = [("d", link(outside.path("").display())), ("f", link(outside.path("x").display()))];
        for next in [files([("d/x", file("new")), ("d/y", file("new")), ("f", program("new"))]), Files::new()] {
            yard.build(&sh("test -L d").inputs(links.clone())).await;
            let job = sh(LIST).with(|job| job.inputs = next.clone());
            assert_eq!(sorted(yard.stdout(&job).await.lines()), listing(&next));
        }
        assert_eq!(disk::files(&outside.path("")).len(), 1);
        assert_eq!(std::fs::read(outside.path("x")).unwrap(), b"untouched");
    }
}

#[tokio::test]
async fn a_fresh_executable_is_never_busy() {
    let binary = std::fs::read("/bin/echo").unwrap();
    for yard in Yard::of_each_kind("slots = 6").await {
        // Slots write these while their neighbours fork.
        let fresh = |_| Job::new(&["./echo", "ran"]).inputs([("echo", program([&*binary, &noise(8)].concat()))]);
        let jobs: Vec<_> = (0..48).map(fresh).collect();
        assert_eq!(join_all(jobs.iter().map(|job| yard.stdout(job))).await, ["ran\n"; 48]);
    }
}
