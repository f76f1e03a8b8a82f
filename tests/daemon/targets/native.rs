//! Native objects in the CAS, the action cache and the executor.

use super::fixtures::*;
use crate::execution::fixtures::{Job, State, Yard, missing_blobs, sh};

#[tokio::test]
async fn an_object_goes_in_and_out_by_its_hash_alone() {
    for settings in ["", "cache.compression = 'zstd'"] {
        let daemon = Daemon::with_settings(settings).await;
        let client = daemon.client().await;
        for way in 0..5 {
            let blob = git_blob(Blob::compressible(if way < 3 { 5 * KIB } else { 2 * MIB }).data);
            let sizeless = blob.sizeless();
            assert_eq!(client.find_missing(digests([&sizeless, &blob])).await.unwrap(), digests([&sizeless, &blob]));
            assert_refused(client.read(&sizeless.name()).await, Code::NotFound);
            let name = sizeless.upload_name();
            match way {
                0 => client.put_all([&blob]).await,
                1 => client.put_all([&sizeless]).await,
                2 => client.update_one(zstd_item(&sizeless)).await.unwrap(),
                3 => assert_eq!(client.write(finished(&name, 0, &blob.data)).await.unwrap(), blob.size()),
                _ => client.put_zstd(&sizeless).await,
            }
            assert_eq!(client.query(&name).await.unwrap(), (blob.size(), true), "way {way}");
            for asked in [&blob, &sizeless] {
                assert!(client.has(asked).await);
                client.assert_serves(asked).await;
                assert_same(&decompress(&client.read(&asked.zstd_name()).await.unwrap()), &blob.data);
                assert_same(&item_data(&client.batch_read(digests([asked]), &[]).await.unwrap()[0]), &blob.data);
                assert_same(&client.read_range(&asked.name(), 7, 100).await.unwrap(), &blob.data[7..107]);
                assert_refused(client.read_range(&asked.name(), blob.size() + 1, 0).await, Code::OutOfRange);
            }
        }
    }
}

#[tokio::test]
async fn the_empty_blob_and_the_empty_tree_are_always_there() {
    let daemon = Daemon::start().await;
    let (client, empty) = (daemon.client().await, [git_blob(""), raw_tree("")]);
    assert_eq!(empty[1].git_id(), "4b825dc642cb6eb9a060e54bf8d69288fbee4904");
    assert_eq!(client.find_missing(digests(&empty)).await.unwrap(), []);
    client.assert_serves_all(&empty).await;
    client.put_all([&git_tree(&files([("file", file("")), ("folder", Node::Folder)]))]).await;
}

#[tokio::test]
async fn wrong_content_and_malformed_trees_are_refused() {
    let daemon = Daemon::start().await;
    let (client, empty) = (daemon.client().await, git_blob(""));
    let entry = tree_entry("100644", "a", &empty);
    let prefixed = |prefix: &str| {
        let blob = git_blob(&*entry);
        Blob { digest: re::Digest { hash: format!("{prefix}{}", blob.git_id()), ..blob.digest.clone() }, ..blob }
    };
    for (what, blob) in [
        ("other content", Blob { data: b"wrong".into(), ..git_blob("right") }),
        ("other content of unknown size", Blob { data: b"wrong".into(), ..git_blob("right").sizeless() }),
        ("no content of unknown size", Blob { data: Vec::new(), ..git_blob("right").sizeless() }),
        ("a blob's id for a tree", prefixed("74")),
        ("an unknown prefix", prefixed("63")),
        ("a cut tree", raw_tree(&entry[..entry.len() - 1])),
        ("a name twice", raw_tree(entry.repeat(2))),
        ("a name that climbs", raw_tree(tree_entry("100644", "..", &empty))),
        ("an unknown mode", raw_tree(tree_entry("10644", "a", &empty))),
    ] {
        assert_eq!(code_of(client.update_one(item(&blob)).await), Code::InvalidArgument, "{what}");
        let written = client.write(finished(&blob.upload_name(), 0, &blob.data)).await;
        assert_eq!(code_of(written), Code::InvalidArgument, "{what}");
        assert_ne!(client.find_missing(digests([&blob])).await.ok(), Some(Vec::new()), "{what}");
    }
}

async fn assert_absent(client: &Client, tree: &Blob) {
    let tree = tree.sizeless();
    assert!(!client.has(&tree).await);
    assert_refused(client.read(&tree.name()).await, Code::NotFound);
    assert_eq!(item_code(&client.batch_read(digests([&tree]), &[]).await.unwrap()[0].status), Code::NotFound);
    assert_refused(client.split(&tree).await, Code::NotFound);
    assert!(!client.query(&tree.upload_name()).await.unwrap().1);
}

#[tokio::test]
async fn a_tree_with_a_gap_is_refused_and_absent_until_that_is_filled() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let [leaf, inner, root] = &git_objects(&files([("folder/leaf", file("leaf"))]))[..] else { panic!() };
    for tree in [inner, root] {
        assert_contains(&assert_refused(client.update_one(item(tree)).await, Code::FailedPrecondition), "leaf");
        assert_refused(client.write(finished(&tree.upload_name(), 0, &tree.data)).await, Code::FailedPrecondition);
        assert_absent(&client, tree).await;
    }
    client.put_all([root, inner, leaf]).await;
    client.assert_serves(&root.sizeless()).await;
}

#[tokio::test]
async fn eviction_below_a_tree_hides_it_and_the_results_that_name_it() {
    let daemon = Daemon::with_settings(SMALL_CACHE).await;
    let (client, action) = (daemon.client().await, git_blob("action"));
    let [leaf, inner, root] = &git_objects(&files([("folder/leaf", file(noise(MIB / 2)))]))[..] else { panic!() };
    client.put_all([leaf, inner, root]).await;
    let folder =
        re::OutputDirectory { path: "out".into(), tree_digest: Some(root.digest.clone()), ..Default::default() };
    let result = re::ActionResult { output_directories: vec![folder], ..Default::default() };
    client.put_result(&action, &result).await.unwrap();
    assert_eq!(client.get_result(&action.sizeless()).await.unwrap(), result);

    client.evict_but(async || ()).await;
    // These stay stored, though they are refused.
    client.batch_update(vec![item(inner), item(root)]).await.unwrap();
    client.put_result(&action, &result).await.unwrap();
    assert_absent(&client, root).await;
    assert_refused(client.get_result(&action).await, Code::NotFound);
    client.put(leaf).await;
    assert!(client.has(root).await);
    client.get_result(&action).await.unwrap();
}

#[tokio::test]
async fn a_hit_has_the_blobs_of_its_links() {
    let daemon = Daemon::with_settings(SMALL_CACHE).await;
    let (client, action, target) = (daemon.client().await, git_blob("action"), git_blob("the/target"));
    let link = re::OutputSymlink { path: "link".into(), target: "the/target".into(), node_properties: None };
    client.put(&target).await;
    client.put_result(&action, &re::ActionResult { output_symlinks: vec![link], ..Default::default() }).await.unwrap();
    client.evict_but(async || _ = client.get_result(&action).await.unwrap()).await;
    client.assert_serves(&target).await;
}

#[tokio::test]
async fn a_batch_gives_what_fits_of_objects_of_unknown_size() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = [2 * MIB, 2 * MIB, KIB].map(|size| git_blob(noise(size)));
    for blob in &blobs {
        client.put(blob).await;
    }
    let items = client.batch_read(digests(&blobs.clone().map(|blob| blob.sizeless())), &[]).await.unwrap();
    assert_same(&item_data(&items[0]), &blobs[0].data);
    assert_eq!(item_code(&items[1].status), Code::ResourceExhausted);
    assert_same(&item_data(&items[2]), &blobs[2].data);
}

#[tokio::test]
async fn objects_are_split_into_blobs_and_spliced_from_them() {
    let (one, other) = (Daemon::start().await, Daemon::start().await);
    let (one, other, content) = (one.client().await, other.client().await, files([("large", file(noise(5 * MIB)))]));
    let [large, tree] = &git_objects(&content)[..] else { panic!() };
    one.put_tree(&content).await;
    let mut lists = Vec::new();
    for object in [large, tree] {
        let mut chunks = Vec::new();
        for digest in one.split(&object.sizeless()).await.unwrap().chunk_digests {
            let chunk = git_blob(one.fetch(&Some(digest.clone())).await);
            assert_eq!(chunk.digest, digest);
            other.put(&chunk).await;
            chunks.push(chunk.sizeless().digest);
        }
        lists.push(chunks);
    }
    assert!(lists[0].len() > 1);
    assert_refused(other.splice(tree, lists[1].clone()).await, Code::FailedPrecondition);
    assert_refused(other.splice(&large.sizeless(), lists[1].clone()).await, Code::InvalidArgument);
    for (object, chunks) in [large, tree].into_iter().zip(lists) {
        assert_eq!(other.splice(&object.sizeless(), chunks).await.unwrap().hash, object.digest.hash);
        other.assert_serves(object).await;
    }
}

/// Uploads all but the inputs, and gives no size but the Action's.
async fn run_native(client: &Client, job: &Job, root: &Blob) -> Result<State, Status> {
    let command = git_blob(job.command.encode_to_vec());
    let [command_digest, input_root_digest] = [&command, root].map(|blob| Some(blob.sizeless().digest));
    let action = git_blob(re::Action { command_digest, input_root_digest, ..job.action.clone() }.encode_to_vec());
    client.put_all([&command, &action]).await;
    let request = re::ExecuteRequest { action_digest: Some(action.digest), ..Default::default() };
    Ok(client.execute(request).await?.finish().await)
}

#[tokio::test]
async fn an_action_takes_and_gives_git_trees() {
    for yard in Yard::of_each_kind("").await {
        let mut inputs = sample();
        inputs.extend(files([("hollow", Node::Folder), ("large", file(noise(4 * MIB)))]));
        yard.put_tree(&below("in", &inputs)).await;
        let job = sh(
            "cp -RP in out; echo new >out/src/deep/new; ln -s new out/src/deep/alias; ln -s out/tool link; echo said",
        )
        .typed_outputs(&["link"], &["out"]);
        let root = git_tree(&below("in", &inputs));
        let result = run_native(&yard, &job, &root).await.unwrap().success();

        inputs.extend(files([("src/deep/new", file("new\n")), ("src/deep/alias", link("new"))]));
        assert_eq!(result.output_directories[0].tree_digest, Some(git_tree(&inputs).digest));
        assert_eq!(result.stdout_digest, Some(git_blob("said\n").digest));
        #[allow(deprecated)]
        let links = &result.output_file_symlinks;
        assert_eq!(links[0].target, "out/tool");
        yard.assert_serves_all(&[git_objects(&inputs), vec![git_blob("out/tool")]].concat()).await;
        assert!(run_native(&yard, &job, &root).await.unwrap().response().cached_result);
    }
}

#[tokio::test]
async fn an_action_lists_what_its_input_tree_lacks() {
    let yard = Yard::new("").await;
    let inputs = files([("file", file("content")), ("folder/inner", file("inner")), ("link", link("file"))]);
    let (objects, job) = (git_objects(&inputs), sh("cat link folder/inner"));
    let [content, target, _, folder, root] = &objects[..] else { panic!() };
    assert_refused(yard.update_one(item(root)).await, Code::FailedPrecondition);
    let status = match run_native(&yard, &job, root).await {
        Ok(state) => state.response().status.clone().unwrap(),
        Err(status) => Message::decode(status.details()).unwrap(),
    };
    assert_eq!(missing_blobs(&status), sorted([content, target, folder].map(|blob| blob.sizeless().name())));

    yard.put_all(&objects).await;
    let result = run_native(&yard, &job, root).await.unwrap().success();
    assert_eq!(yard.text(&result.stdout_digest).await, "contentinner");
    let with_a_blob_as_root = run_native(&yard, &job, content).await;
    assert_eq!(with_a_blob_as_root.map_or_else(|status| status.code(), |state| state.code()), Code::InvalidArgument);
}
