//! Requests, actions and trees that cannot be run.

use super::fixtures::*;
use bazel_remote_apis::google::rpc;
use futures_util::{StreamExt, stream};

/// Folders nested this deep, each holding the next one `width` times. The root comes last.
fn nest(depth: usize, width: usize) -> Vec<Blob> {
    let mut blobs = vec![Blob::new("")];
    for _ in 0..depth {
        let digest = Some(blobs.last().unwrap().digest.clone());
        let child = |i| re::DirectoryNode { name: format!("{i}"), digest: digest.clone() };
        blobs.push(Blob::of(&re::Directory { directories: (0..width).map(child).collect(), ..Default::default() }));
    }
    blobs
}

/// A root with empty files, empty folders and links of these names.
fn named(files: &[&str], folders: &[&str], links: &[&str]) -> Job {
    let empty = || Some(Blob::new("").digest);
    let root = re::Directory {
        files: files
            .iter()
            .map(|&it| re::FileNode { name: it.into(), digest: empty(), ..Default::default() })
            .collect(),
        directories: folders.iter().map(|&it| re::DirectoryNode { name: it.into(), digest: empty() }).collect(),
        symlinks: (links.iter().map(|&it| re::SymlinkNode {
            name: it.into(),
            target: "x".into(),
            node_properties: None,
        }))
        .collect(),
        node_properties: None,
    };
    sh("true").raw_inputs(vec![Blob::of(&root)])
}

/// Each job comes with a word that its refusal must hold.
async fn assert_invalid(cases: impl IntoIterator<Item = (Job, &str)>) {
    let yard = Yard::new("max_timeout = '2h'").await;
    let mut wrong = Vec::new();
    for (case, (job, word)) in cases.into_iter().enumerate() {
        match yard.submit(&job).await {
            Err(status) if status.code() == Code::InvalidArgument && status.message().contains(word) => {
                assert!(!status.message().is_empty() && status.message().len() < 8 * KIB, "case {case}");
            }
            other => wrong.push(format!("case {case}, {word:?}: {:?}", other.map(|watch| watch.latest))),
        }
    }
    assert_eq!(wrong, NOTHING);
    yard.assert_works().await;
}

#[tokio::test]
async fn a_malformed_request_is_refused() {
    let (yard, garbage) = (Yard::new("").await, Blob::new([0xff; 9]));
    let (commandless, oversized) =
        (Blob::of(&re::Action { salt: noise(8), ..Default::default() }), Blob::random(17 * MIB));
    yard.upload(&[garbage.clone(), commandless.clone(), oversized.clone()]).await;
    for (action_digest, digest_function) in [
        (None, 0),
        (Some(re::Digest { hash: "xyz".into(), size_bytes: 1 }), 0),
        (Some(re::Digest { size_bytes: -1, ..garbage.digest.clone() }), 0),
        (Some(garbage.digest.clone()), Function::Md5 as i32),
        (Some(garbage.digest), 0),
        (Some(commandless.digest), 0),
        (Some(oversized.digest), 0),
    ] {
        let request = re::ExecuteRequest { action_digest, digest_function, ..Default::default() };
        assert_eq!(code_of(yard.execute(request.clone()).await), Code::InvalidArgument, "{request:?}");
    }
}

#[tokio::test]
async fn a_malformed_action_or_command_is_refused() {
    let garbage = Blob::new([0xff; 9]);
    assert_invalid([
        (Job::new(&[]), "argument"),
        (Job::new(&["echo", "a\0b"]), ""),
        (Job::new(&["echo", &"x".repeat(17 * MIB)]), "Command"),
        (sh("true").env("A=B", "c"), "A=B"),
        (sh("true").env("A", "\0"), ""),
        (
            sh("true")
                .with(|job| (job.action.command_digest, job.extra) = (Some(garbage.digest.clone()), vec![garbage])),
            "Command",
        ),
        (sh("true").with(|job| job.command.output_node_properties = strings(&["colour"])), "colour"),
        (sh("true").timeout(7201, 0), "max_timeout"),
        (sh("true").timeout(i64::MAX, i32::MAX), "timeout"),
        (sh("true").timeout(-1, 0), "timeout"),
    ])
    .await;
}

#[tokio::test]
async fn a_path_that_leaves_the_input_root_is_refused_by_name() {
    let (long_name, long_path) = ("n".repeat(256), "folder/".repeat(600));
    assert_invalid([
        (sh("true").outputs(&["../out"]), "../out"),
        (sh("true").outputs(&["a/../../out"]), "a/../../out"),
        (sh("true").outputs(&["../../out"]).inside("a"), "../../out"),
        (sh("true").outputs(&["/execroot/out"]), "/execroot/out"),
        (sh("true").typed_outputs(&["../file"], &[]), "../file"),
        (sh("true").typed_outputs(&[], &["../folder"]), "../folder"),
        (sh("true").inside("a/../.."), "a/../.."),
        (sh("true").inside("/execroot"), "/execroot"),
        (sh("true").outputs(&["nul\0"]), "nul"),
        (sh("true").outputs(&[&long_name]), "nnnn"),
        (sh("true").outputs(&[&long_path]), "folder/"),
    ])
    .await;
}

#[tokio::test]
async fn a_malformed_tree_is_refused_by_name() {
    let long = "n".repeat(256);
    let mut cases = Vec::new();
    for (name, word) in
        [("..", ".."), (".", "."), ("", ""), ("a/b", "a/b"), ("../up", "../up"), ("nul\0", "nul"), (&long, "nnnn")]
    {
        cases.extend(
            [named(&[name], &[], &[]), named(&[], &[name], &[]), named(&[], &[], &[name])].map(|job| (job, word)),
        );
    }
    let file_with = |digest| {
        let files = vec![re::FileNode { name: "odd".into(), digest, ..Default::default() }];
        sh("true").raw_inputs(vec![Blob::of(&re::Directory { files, ..Default::default() })])
    };
    cases.extend([
        (named(&["twin", "other", "twin"], &[], &[]), "twin"),
        (named(&["twin"], &["twin"], &[]), "twin"),
        (named(&[], &["twin"], &["twin"]), "twin"),
        (named(&["twin"], &[], &["twin"]), "twin"),
        (file_with(None), "odd"),
        (file_with(Some(Blob::hashed(Function::Sha1, "x").digest)), "odd"),
        (sh("true").inputs([("a/odd", link(""))]), "odd"),
        (sh("true").inputs([("a/odd", link("\0"))]), "odd"),
        (sh("true").raw_inputs(vec![Blob::new([0xff; 9])]), ""),
    ]);
    assert_invalid(cases).await;
}

#[tokio::test]
async fn an_enormous_tree_is_refused() {
    let long_path = vec!["n".repeat(250); 16].join("/");
    assert_invalid([
        // A few blobs that unfold to 10^7 folders, and to more than any integer counts.
        (sh("true").raw_inputs(nest(7, 10)), "entries"),
        (sh("true").raw_inputs(nest(200, 2)), "entries"),
        (sh("true").raw_inputs(nest(258, 1)), "256"),
        (sh("true").raw_inputs(nest(5000, 1)), "256"),
        (sh("true").inputs([(&*long_path, file(""))]), "path"),
    ])
    .await;
}

#[tokio::test]
async fn a_tree_just_inside_the_limits_is_staged() {
    let yard = Yard::new("").await;
    assert_eq!(yard.stdout(&sh("find . -mindepth 1 | wc -l").raw_inputs(nest(255, 1))).await, "255\n");
    let long_path = vec!["n".repeat(255); 15].join("/");
    let job = sh("true").inputs([(&*long_path, file("x"))]).outputs(&[&long_path]);
    assert_eq!(yard.outputs(&job).await, job.inputs);
    yard.assert_works().await;
}

#[tokio::test]
async fn the_limits_of_depth_and_path_are_exact() {
    let path = |length: usize| format!("{}/", "n".repeat(255)).repeat(15) + &"n".repeat(length - 15 * 256);
    let jobs = |more: usize| {
        let (long, deep) = (path(3900 + more), vec!["d"; 256 + more].join("/"));
        [
            (sh("true").raw_inputs(nest(256 + more, 1)), "256"),
            (sh("true").inputs([(&*long, file("x"))]), "3900"),
            (sh("true").outputs(&[&long]), "3900"),
            (sh("true").outputs(&[&deep]), "256"),
        ]
    };
    let yard = Yard::new("").await;
    for (job, _) in jobs(0) {
        assert_eq!(yard.stdout(&job).await, "");
    }
    assert_invalid(jobs(1)).await;
}

#[tokio::test]
async fn a_missing_action_fails_the_call() {
    let (yard, job) = (Yard::new("").await, sh("true"));
    let status = yard.submit_without(&job, &[job.blob()]).await.err().unwrap();
    assert_eq!(status.code(), Code::FailedPrecondition);
    assert_eq!(missing_blobs(&rpc::Status::decode(status.details()).unwrap()), [job.blob().name()]);
}

#[tokio::test]
async fn all_missing_inputs_are_listed_at_once_and_uploading_them_is_enough() {
    let yard = Yard::new("").await;
    for function in [Function::Sha256, Function::Blake3, Function::Sha512] {
        let inputs = [("a", "one"), ("again", "one"), ("d/e/b", "two"), ("here", "three"), ("lost/c", "four")];
        let job = sh("cat a d/e/b lost/c").inputs(inputs.map(|(path, data)| (path, file(data)))).hashed(function);
        let [.., lost_folder, _, command, _] = &job.blobs()[..] else { unreachable!() };
        let absent =
            [Blob::hashed(function, "one"), Blob::hashed(function, "two"), lost_folder.clone(), command.clone()];
        let state = yard.submit_without(&job, &absent).await.unwrap().finish().await;
        assert_eq!(missing_blobs(state.response().status.as_ref().unwrap()), sorted(absent.iter().map(Blob::name)));
        assert_eq!(yard.stdout(&job).await, "onetwofour");
    }
}

#[tokio::test]
async fn the_list_of_missing_inputs_fits_in_a_message() {
    let yard = Yard::new("").await;
    let absent = |i| {
        let digest = Some(re::Digest { hash: format!("{i:0128x}"), size_bytes: 100_000 });
        re::FileNode { name: format!("{i:05}"), digest, ..Default::default() }
    };
    let root = re::Directory { files: (0..30_000).map(absent).collect(), ..Default::default() };
    let job =
        sh("true").hashed(Function::Sha512).raw_inputs(vec![Blob::hashed(Function::Sha512, root.encode_to_vec())]);
    assert_eq!(missing_blobs(yard.run(&job).await.response().status.as_ref().unwrap()).len(), 25_000);
}

#[tokio::test]
async fn an_input_that_is_evicted_in_the_queue_is_reported_as_missing() {
    let yard = Yard::new("[cache]\nmax_size = '8MiB'").await;
    let ((gate, _blocker), input) = (yard.occupy(&yard).await, Blob::random(64 * KIB));
    let watch = yard.start(&sh("true").inputs([("in", file(&*input.data))])).await;
    yard.fill(40 * MIB).await;
    gate.open().await;
    let missing = missing_blobs(watch.finish().await.response().status.as_ref().unwrap());
    assert!(!missing.is_empty());
    yard.assert_works().await;
}

#[tokio::test]
async fn an_output_of_the_wrong_kind_fails_the_execution_by_name() {
    for yard in Yard::of_each_kind("").await {
        for job in [
            sh("mkdir odd").typed_outputs(&["odd"], &[]),
            sh(": >odd").typed_outputs(&[], &["odd"]),
            sh("mkdir d; ln -s d odd").typed_outputs(&["odd"], &[]),
            sh(": >f; ln -s f odd").typed_outputs(&[], &["odd"]),
            // Opening one would hang.
            sh("mkfifo odd").outputs(&["odd"]),
        ] {
            assert_contains(&yard.run(&job).await.failure(Code::FailedPrecondition), "odd");
            yard.assert_not_cached(&job).await;
        }
    }
}

#[tokio::test]
async fn links_lead_neither_the_making_of_folders_nor_the_reading_of_outputs_outside() {
    let (outside, secret) = (open_folder(), Blob::random(100));
    outside.write("secret", &secret.data);
    let absolute = outside.path("").display().to_string();
    for yard in Yard::sandboxed("").await {
        for target in [absolute.clone(), format!("{}{absolute}", "../".repeat(20))] {
            let through_input = |job: Job| job.inputs([("out", link(&target))]);
            for job in [
                through_input(sh("true").outputs(&["out/secret"])),
                through_input(sh("true").outputs(&["out/made/x"])),
                through_input(sh("true").outputs(&["out/"])),
                through_input(sh("true").outputs(&["out/."])),
                through_input(sh("true").typed_outputs(&[], &["out"])),
                through_input(sh("true").inside("out").outputs(&["secret", ""])),
                through_input(sh("true").inside("out/made")),
                sh(format!("rmdir out; ln -s {target} out")).outputs(&["out/secret"]),
                sh(format!("cd ..; rmdir out; ln -s {target} out")).inside("out").outputs(&["secret", ""]),
                sh(format!("mkdir out; ln -s {target} out/d; ln -s {target}/secret out/f")).outputs(&["out"]),
            ] {
                // It may be refused, fail or have no such output.
                let code = match yard.submit(&job).await {
                    Ok(watch) => watch.finish().await.code(),
                    Err(status) => status.code(),
                };
                assert!(
                    [Code::Ok, Code::InvalidArgument, Code::FailedPrecondition].contains(&code),
                    "{:?}",
                    job.command
                );
                assert!(!yard.has(&secret).await && !outside.path("made").exists(), "{:?}", job.command);
            }
        }
        yard.assert_works().await;
    }
}

#[tokio::test]
#[ignore = "it takes minutes"]
async fn the_number_of_executions_in_flight_is_bounded() {
    let yard = Yard::new("slots = 0\nworker_wait = '1h'\nclient_wait = '1h'").await;
    let job = sh("true").with(|job| job.action.do_not_cache = true);
    let first = yard.start(&job).await;
    let request = re::ExecuteRequest { action_digest: Some(job.blob().digest), ..Default::default() };
    let calls = stream::iter(1..100_000).map(|_| yard.execute(request.clone()));
    calls.buffer_unordered(64).for_each(async |watch| drop(watch.unwrap())).await;
    assert_refused(yard.execute(request.clone()).await, Code::ResourceExhausted);
    yard.cancel(&first.name()).await.unwrap();
    first.finish().await.failure(Code::Cancelled);
    yard.execute(request).await.unwrap();
}

#[tokio::test]
async fn outputs_whose_paths_add_up_to_too_much() {
    let yard = Yard::new("").await;
    let job = sh(":").inside(&vec!["d".repeat(250); 15].join("/"));
    let job = job.with(|job| job.command.output_paths = (0..10_000).map(|number| number.to_string()).collect());
    assert_contains(&assert_refused(yard.submit(&job).await, Code::InvalidArgument), "32 MiB");
}
