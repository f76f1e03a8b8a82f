//! GetActionResult and UpdateActionResult.

use crate::support::*;
use bazel_remote_apis::google::protobuf::{Any, Timestamp, UInt32Value};

#[tokio::test]
async fn a_result_comes_back_whole() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (mut result, blobs) = result_naming_everything();
    let link =
        |target: &str| vec![re::OutputSymlink { path: "link".into(), target: target.into(), node_properties: None }];
    result.exit_code = 3;
    result.output_symlinks = link("/absolute/and/dangling");
    #[expect(deprecated, reason = "Bazel 7 still sends them")]
    {
        result.output_file_symlinks = link("../file");
        result.output_directory_symlinks = link("tree");
    }
    result.output_files[0].is_executable = true;
    result.output_files[0].node_properties = Some(re::NodeProperties {
        properties: vec![],
        mtime: Some(Timestamp { seconds: 1_700_000_000, nanos: 5 }),
        unix_mode: Some(UInt32Value { value: 0o100755 }),
    });
    result.execution_metadata.as_mut().unwrap().auxiliary_metadata =
        vec![Any { type_url: "type.example/Usage".into(), value: vec![8, 1] }];
    client.put_all(blobs.iter().map(|(_, blob)| blob)).await;

    // The action is not an Action message, as with moon.
    let action = Blob::new("{not protobuf}");
    client.put(&action).await;
    assert_refused(client.get_result(&action).await, Code::NotFound);
    assert_eq!(client.put_result(&action, &result).await.unwrap(), result);
    assert_eq!(client.get_result(&action).await.unwrap(), result);
    client.assert_serves(&action).await;
}

#[tokio::test]
async fn a_result_with_nothing_in_it_is_a_hit() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let action = Blob::random(10);
    client.put_result(&action, &re::ActionResult::default()).await.unwrap();
    let result = client.get_result(&action).await.unwrap();
    assert_eq!(re::ActionResult { execution_metadata: None, ..result }, re::ActionResult::default());
    assert!(!client.has(&action).await, "a result is not a blob");
}

#[tokio::test]
async fn a_hit_always_has_the_execution_metadata_that_buck2_needs() {
    let daemon = Daemon::start().await;
    let (client, action) = (daemon.client().await, Blob::random(10));
    client.put_result(&action, &re::ActionResult::default()).await.unwrap();
    assert!(client.tool("buck2").get_result(&action).await.unwrap().execution_metadata.is_some());
    let metadata = re::ExecutedActionMetadata { worker: "box".into(), ..Default::default() };
    let result = re::ActionResult { execution_metadata: Some(metadata), ..Default::default() };
    client.put_result(&action, &result).await.unwrap();
    assert_eq!(client.tool("buck2").get_result(&action).await.unwrap(), result);
}

#[tokio::test]
async fn each_instance_has_its_own_results() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let action = Blob::random(10);
    let instances = [(1, ""), (2, "a"), (3, "a/b"), (4, "A")];
    for (exit_code, instance) in instances {
        assert_refused(client.instance(instance).get_result(&action).await, Code::NotFound);
        client
            .instance(instance)
            .put_result(&action, &re::ActionResult { exit_code, ..result_with([]) })
            .await
            .unwrap();
    }
    for (exit_code, instance) in instances {
        assert_eq!(client.instance(instance).get_result(&action).await.unwrap().exit_code, exit_code);
    }
}

#[tokio::test]
async fn the_empty_blob_never_makes_a_result_incomplete() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (action, empty) = (Blob::random(10), Blob::new(""));
    let tree = Blob::of(&re::Tree { root: Some(directory(&[&empty], &[])), children: vec![] });
    client.put(&tree).await;
    let result = re::ActionResult {
        stdout_digest: Some(empty.digest.clone()),
        output_directories: vec![re::OutputDirectory { tree_digest: Some(tree.digest), ..Default::default() }],
        ..result_with([&empty])
    };
    client.put_result(&action, &result).await.unwrap();
    assert_eq!(client.get_result_inlining(&action, &["stdout", "out/0"]).await.unwrap(), result);
}

#[tokio::test]
async fn a_root_directory_digest_needs_all_below_it() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for withheld in 0..3 {
        let (action, file) = (Blob::random(10), Blob::random(10));
        let child = directory(&[&file], &[]);
        let mut blobs = vec![Blob::of(&directory(&[], &[&child])), Blob::of(&child), file];
        let output = re::OutputDirectory { root_directory_digest: Some(blobs[0].digest.clone()), ..Default::default() };
        let late = blobs.remove(withheld);
        client.put_all(&blobs).await;
        client
            .put_result(&action, &re::ActionResult { output_directories: vec![output], ..result_with([]) })
            .await
            .unwrap();
        assert_refused(client.get_result(&action).await, Code::NotFound);
        client.put(&late).await;
        client.get_result(&action).await.unwrap();
    }
}

#[tokio::test]
async fn a_tree_that_is_not_a_tree_is_a_miss() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (action, junk) = (Blob::random(10), Blob::new([0xff; 20]));
    client.put(&junk).await;
    let output = re::OutputDirectory { tree_digest: Some(junk.digest), ..Default::default() };
    let stored =
        client.put_result(&action, &re::ActionResult { output_directories: vec![output], ..result_with([]) }).await;
    assert!(matches!(code_of(stored), Code::Ok | Code::InvalidArgument));
    assert_refused(client.get_result(&action).await, Code::NotFound);
}

#[tokio::test]
async fn only_what_is_asked_for_is_inlined() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let [action, stdout, stderr, first, second] = std::array::from_fn(|_| Blob::compressible(2 * KIB));
    client.put_all([&stdout, &first]).await;
    client.put_zstd(&stderr).await;
    client.put_zstd(&second).await;
    let bare = re::ActionResult {
        stdout_digest: Some(stdout.digest),
        stderr_digest: Some(stderr.digest),
        ..result_with([&first, &second])
    };
    client.put_result(&action, &bare).await.unwrap();

    let get = async |wanted: &[&str]| client.get_result_inlining(&action, wanted).await.unwrap();
    assert_eq!(get(&["stdout"]).await, re::ActionResult { stdout_raw: stdout.data, ..bare.clone() });
    assert_eq!(get(&["stderr"]).await, re::ActionResult { stderr_raw: stderr.data, ..bare.clone() });
    let mut with_second = bare.clone();
    with_second.output_files[1].contents = second.data;
    assert_eq!(get(&["out/1", "out", "no/such/file"]).await, with_second);
    assert_eq!(get(&[]).await, bare);
}

#[tokio::test]
async fn inlining_stops_short_of_the_message_limit() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (action, stdout, files) = (Blob::random(10), Blob::random(5 * MIB), Blob::many(12, 500 * KIB));
    for blob in files.iter().chain([&stdout]) {
        client.put(blob).await;
    }
    let mut result = re::ActionResult { stdout_digest: Some(stdout.digest), ..result_with(&files) };
    // The result's own size counts too.
    result.output_symlinks =
        vec![re::OutputSymlink { path: "link".into(), target: "x".repeat(2 * MIB), node_properties: None }];
    client.put_result(&action, &result).await.unwrap();

    let wanted: Vec<_> = result.output_files.iter().map(|file| &*file.path).chain(["stdout"]).collect();
    let got = client.get_result_inlining(&action, &wanted).await.unwrap();
    assert!(got.stdout_raw.is_empty());
    assert_eq!(got.output_files.len(), files.len());
    for (file, blob) in got.output_files.iter().zip(&files) {
        assert_eq!(file.digest.as_ref(), Some(&blob.digest));
        assert!(file.contents.is_empty() || file.contents == blob.data);
    }
}

#[tokio::test]
async fn inline_contents_of_an_upload_move_to_the_cas() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let [action, stdout, stderr, file] = std::array::from_fn(|_| Blob::random(100));
    let bare = re::ActionResult {
        stdout_digest: Some(stdout.digest.clone()),
        stderr_digest: Some(stderr.digest.clone()),
        ..result_with([&file])
    };
    let mut inlined =
        re::ActionResult { stdout_raw: stdout.data.clone(), stderr_raw: stderr.data.clone(), ..bare.clone() };
    inlined.output_files[0].contents = file.data.clone();
    client.put_result(&action, &re::ActionResult { stdout_digest: None, ..inlined.clone() }).await.unwrap();

    assert_eq!(client.get_result(&action).await.unwrap(), bare);
    assert_eq!(client.get_result_inlining(&action, &["stdout", "stderr", "out/0"]).await.unwrap(), inlined);
    for blob in [stdout, stderr, file] {
        client.assert_serves(&blob).await;
    }
}

#[tokio::test]
async fn a_malformed_result_is_refused_and_the_old_one_stays() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (action, blob, unsent) = (Blob::random(10), Blob::random(10), Blob::random(10));
    client.put(&blob).await;
    let good = result_with([&blob]);
    client.put_result(&action, &good).await.unwrap();

    let with_file = |file| re::ActionResult { output_files: vec![file], ..good.clone() };
    let bad_digest = Some(re::Digest { hash: "xyz".into(), size_bytes: 1 });
    let with_tree = |tree_digest| re::ActionResult {
        output_directories: vec![re::OutputDirectory { path: "tree".into(), tree_digest, ..Default::default() }],
        ..good.clone()
    };
    for (fault, result) in [
        ("a file without a digest", with_file(re::OutputFile { digest: None, ..output_file("a", &blob) })),
        (
            "a malformed file digest",
            with_file(re::OutputFile { digest: bad_digest.clone(), ..output_file("a", &blob) }),
        ),
        ("a digest of another function", with_file(output_file("a", &Blob::hashed(Function::Sha1, "x")))),
        ("contents unlike the digest", with_file(re::OutputFile { contents: noise(10), ..output_file("a", &unsent) })),
        ("a malformed stdout digest", re::ActionResult { stdout_digest: bad_digest.clone(), ..good.clone() }),
        ("a malformed tree digest", with_tree(bad_digest)),
        ("a directory without a digest", with_tree(None)),
    ] {
        assert_eq!(code_of(client.put_result(&action, &result).await), Code::InvalidArgument, "{fault}");
    }
    assert_eq!(client.get_result(&action).await.unwrap(), good);
    assert!(!client.has(&unsent).await);
}

#[tokio::test]
async fn an_absolute_output_path_is_refused() {
    let daemon = Daemon::start().await;
    let result = re::ActionResult { output_files: vec![output_file("/out", &Blob::new(""))], ..result_with([]) };
    assert_refused(daemon.client().await.put_result(&Blob::random(10), &result).await, Code::InvalidArgument);
}

#[tokio::test]
async fn required_fields_are_required() {
    let daemon = Daemon::start().await;
    let mut cache = daemon.client().await.action_cache();
    assert_refused(cache.get_action_result(re::GetActionResultRequest::default()).await, Code::InvalidArgument);
    for (action_digest, action_result) in [(None, Some(result_with([]))), (Some(Blob::random(10).digest), None)] {
        let request = re::UpdateActionResultRequest { action_digest, action_result, ..Default::default() };
        assert_refused(cache.update_action_result(request).await, Code::InvalidArgument);
    }
}
