//! The calls of SourceTree, but for archives, and of Configuration.

use super::fixtures::*;

async fn with_repository(settings: &str) -> Daemon {
    let home = Home::new();
    home.start_with(&format!("just.repositories = [{:?}]\n{settings}", home.path("repo")), &[]).await
}

#[tokio::test]
async fn each_address_has_one_mode() {
    for (settings, is_compatible) in [("", false), (COMPATIBLE, true)] {
        let home = Home::new();
        let other = unix(&home.path("other.sock"));
        let daemon = home.start_with(&format!("{settings}\njust.other_mode_listen = '{other}'"), &[]).await;
        for (address, compatible) in [(daemon.address(), is_compatible), (&other, !is_compatible)] {
            let client = Client::connect(address).await;
            let reply = client.just("Configuration/Compatibility", ()).await.ok();
            assert_eq!(reply, Some(CompatibilityResponse { compatible }));
            let reply = client.just("Configuration/RemoteExecutionEndpoint", ()).await.ok();
            assert_eq!(reply, Some(RemoteExecutionEndpointResponse::default()));
            let blob = git_blob("content");
            client.put(&blob).await;
            let expected = if compatible { Blob::new("content") } else { blob.sizeless() };
            assert_eq!(client.serve_content(&blob.git_id()).await, Ok(expected.digest));
        }
        let flags = daemon.cli(&["setup", "just"]).await.text();
        assert_contains(&flags, &format!("--remote-serve-address {}", daemon.address()));
        assert_eq!(flags.lines().last().unwrap().contains("--compatible"), is_compatible, "{flags}");
    }
}

#[tokio::test]
async fn a_commit_gives_its_tree_from_a_repository_that_changes() {
    if !has_program("git") {
        return;
    }
    let daemon = with_repository("").await;
    let client = daemon.client().await;
    assert_contains(&daemon.warnings().await, "just.repositories");
    assert_eq!(client.commit_tree(UNKNOWN_ID, ".", false).await.status(), RootStatus::NotFound);
    let id = commit(&daemon.home, "repo", &below("lib", &sample())).await;
    assert!(!daemon.warnings().await.contains("just.repositories"));
    for change in ["true", "git -C repo gc -q", "git clone -q --bare repo bare; rm -rf repo; mv bare repo"] {
        shell(&daemon.home, change).await;
        for (subdir, tree) in [(".", below("lib", &sample())), ("lib", sample()), ("./lib/src/../", sample())] {
            let expected = ServeCommitTreeResponse { tree: tree_id(&tree), ..Default::default() };
            assert_eq!(client.commit_tree(&id, subdir, false).await, expected, "{subdir} after {change}");
        }
    }
    let root = tree_id(&sample());
    assert_eq!(client.check_root(&root).await, CheckStatus::Ok);
    assert!(!client.has(&git_tree(&sample())).await);
    for subdir in ["absent", "lib/tool", "lib/src/link", "..", "/lib"] {
        assert_eq!(client.commit_tree(&id, subdir, false).await.status(), RootStatus::InternalError, "{subdir}");
    }
    assert_eq!(client.commit_tree(&root, ".", false).await.status(), RootStatus::NotFound);
    for name in ["HEAD", &id[..12], ""] {
        assert_eq!(client.commit_tree(name, ".", false).await.status(), RootStatus::InternalError, "{name}");
    }
}

#[tokio::test]
async fn objects_of_a_repository_go_to_the_cas_of_either_mode() {
    if !has_program("git") {
        return;
    }
    let mut content = sample();
    content.insert("large".into(), file(noise(4 * MIB)));
    let compatible = [vec![Blob::new("deep/data")], directories(&content)].concat();
    let native = git_objects(&content).iter().map(Blob::sizeless).collect();
    for (settings, expected, alone) in
        [("", native, git_blob("alone").sizeless()), (COMPATIBLE, compatible, Blob::new("alone"))]
    {
        let daemon = with_repository(settings).await;
        let (client, root) = (daemon.client().await, expected.last().unwrap().digest.clone());
        commit(&daemon.home, "repo", &files([("alone", file("alone")), ("bad/up", link("../alone"))])).await;
        let id = commit(&daemon.home, "repo", &below("lib", &content)).await;

        let reply = ServeCommitTreeResponse { tree: tree_id(&content), status: 0, digest: Some(root.clone()) };
        assert_eq!(client.commit_tree(&id, "lib", true).await, reply);
        client.assert_serves_all(&expected).await;
        assert_eq!(client.serve_tree(&reply.tree).await, Ok(root));
        assert_eq!(client.serve_content(&git_blob("alone").git_id()).await, Ok(alone.digest.clone()));
        client.assert_serves(&alone).await;

        let (upwards, reply) =
            (tree_id(&files([("up", link("../alone"))])), client.commit_tree(&id, "bad", true).await);
        assert_eq!((reply.status(), &reply.tree, &reply.digest), (RootStatus::SyncError, &upwards, &None));
        assert_eq!(client.serve_tree(&upwards).await, Err(ObjectStatus::SyncError));
    }
}

#[tokio::test]
async fn a_link_that_leads_upwards_is_refused_even_if_its_tree_is_in_the_cas() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for target in ["../file", "/file", "a/../../file"] {
        let tree = client.put_tree(&files([("folder/link", link(target))])).await;
        assert_eq!(client.serve_tree(&tree).await, Err(ObjectStatus::SyncError), "{target}");
    }
}

async fn distdir(client: &Client, entries: &[(&str, &str, bool)], sync_tree: bool) -> ServeDistdirTreeResponse {
    let distfile =
        |&(name, id, executable): &(&str, &str, bool)| Distfile { name: name.into(), content: id.into(), executable };
    let request = ServeDistdirTreeRequest { distfiles: entries.iter().map(distfile).collect(), sync_tree };
    client.just("SourceTree/ServeDistdirTree", request).await.unwrap()
}

async fn structure(client: &Client, tree: &str) -> ComputeTreeStructureResponse {
    client.just("SourceTree/ComputeTreeStructure", ComputeTreeStructureRequest { tree: tree.into() }).await.unwrap()
}

#[tokio::test]
async fn an_id_is_unknown_unless_an_object_of_that_kind_has_it() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (tree, blob) = (client.put_tree(&sample()).await, git_blob("data").git_id());
    for place in ["the CAS", "the git store"] {
        for id in [UNKNOWN_ID, &blob] {
            assert_eq!(client.check_root(id).await, CheckStatus::NotFound, "{id} in {place}");
            assert_eq!(client.serve_tree(id).await, Err(ObjectStatus::NotFound));
            assert_eq!(structure(&client, id).await.status(), CheckStatus::NotFound);
        }
        for id in [UNKNOWN_ID, &tree] {
            assert_eq!(client.serve_content(id).await, Err(ObjectStatus::NotFound));
            assert_eq!(distdir(&client, &[("a", id, false)], false).await.status(), RootStatus::NotFound, "in {place}");
            let request = ServeArchiveTreeRequest { content: id.into(), ..Default::default() };
            assert_eq!(client.archive_tree(request).await, Err(ArchiveStatus::NotFound));
        }
        assert_eq!(client.check_root(&tree).await, CheckStatus::Ok);
    }
    let leaf = git_blob("leaf");
    let confused = raw_tree([tree_entry("100644", "a", &leaf), tree_entry("40000", "b", &leaf)].concat());
    client.batch_update(vec![item(&leaf), item(&confused)]).await.unwrap();
    assert_eq!(client.check_root(&confused.git_id()).await, CheckStatus::NotFound);
    assert_eq!(client.serve_tree(&confused.git_id()).await, Err(ObjectStatus::NotFound));

    for id in ["", "../../../../etc/passwd", &git_tree(&sample()).digest.hash] {
        assert_eq!(client.check_root(id).await, CheckStatus::InternalError);
        assert_eq!(client.serve_tree(id).await, Err(ObjectStatus::InternalError));
        assert_eq!(client.serve_content(id).await, Err(ObjectStatus::InternalError));
        assert_eq!(structure(&client, id).await.status(), CheckStatus::InternalError);
    }
}

#[tokio::test]
async fn a_distdir_is_a_flat_tree_of_known_blobs() {
    let daemon = Daemon::start().await;
    let (client, blob) = (daemon.client().await, git_blob("content"));
    let (id, expected) = (&*blob.git_id(), git_tree(&files([("a.tar", file("content")), ("run", program("content"))])));
    client.put(&blob).await;
    for syncs in [false, true] {
        let reply = distdir(&client, &[("run", id, true), ("a.tar", id, false)], syncs).await;
        let digest = syncs.then(|| expected.sizeless().digest);
        assert_eq!(reply, ServeDistdirTreeResponse { tree: expected.git_id(), status: 0, digest });
        assert_eq!(client.has(&expected).await, syncs);
        assert_eq!(client.check_root(&reply.tree).await, CheckStatus::Ok);
    }
    assert_eq!(distdir(&client, &[], false).await.tree, raw_tree("").git_id());
    for name in ["", ".", "..", "a/b", "/a", "a\0"] {
        assert_eq!(distdir(&client, &[(name, id, false)], false).await.status(), RootStatus::InternalError, "{name}");
    }
}

#[tokio::test]
async fn an_uploaded_tree_becomes_a_root_that_outlasts_the_cas() {
    let mut content = sample();
    content.insert("hollow".into(), Node::Folder);
    for (settings, blobs) in [("", git_objects(&content)), (COMPATIBLE, directories(&content))] {
        let daemon = Daemon::with_settings(&format!("{settings}\n{SMALL_CACHE}")).await;
        let (client, root, id) = (daemon.client().await, blobs.last().unwrap(), tree_id(&content));
        assert_eq!(client.get_remote_tree(root).await, RemoteStatus::FailedPrecondition);
        client.batch_update(blobs.iter().filter(|blob| blob.data != b"data").map(item).collect()).await.unwrap();
        assert_eq!(client.get_remote_tree(root).await, RemoteStatus::FailedPrecondition);
        assert_eq!(client.check_root(&id).await, CheckStatus::NotFound);
        client.put_all(&blobs).await;
        assert_eq!(client.get_remote_tree(root).await, RemoteStatus::Ok);
        let not_a_tree = blobs.iter().find(|blob| blob.data == b"data").unwrap();
        assert_eq!(client.get_remote_tree(not_a_tree).await, RemoteStatus::InternalError);

        client.evict_but(async || ()).await;
        assert!(!client.has(root).await);
        assert_eq!(client.serve_tree(&id).await.unwrap().hash, root.digest.hash);
        client.assert_serves_all(&blobs).await;
    }
}

#[tokio::test]
async fn a_directory_with_unfit_names_is_no_root() {
    let daemon = Daemon::with_settings(COMPATIBLE).await;
    let client = daemon.client().await;
    for names in [&[".."][..], &["a/b"], &[""], &["a", "a"]] {
        let node = |name: &&str| re::SymlinkNode { name: name.to_string(), target: "x".into(), node_properties: None };
        let root = Blob::of(&re::Directory { symlinks: names.iter().map(node).collect(), ..Default::default() });
        client.put(&root).await;
        assert_eq!(client.get_remote_tree(&root).await, RemoteStatus::InternalError, "{names:?}");
    }
}

#[tokio::test]
async fn a_tree_may_have_256_levels() {
    let daemon = Daemon::start().await;
    let (client, mut trees) = (daemon.client().await, vec![raw_tree("")]);
    (0..257).for_each(|level| trees.push(raw_tree(tree_entry("40000", "d", &trees[level]))));
    client.put_all(&trees).await;
    for (level, status) in [(257, CheckStatus::InternalError), (256, CheckStatus::Ok)] {
        assert_eq!(structure(&client, &trees[level].git_id()).await.status(), status);
        assert_eq!(client.check_root(&trees[level].git_id()).await, status);
    }
    client.serve_tree(&trees[256].git_id()).await.unwrap();
}

#[tokio::test]
async fn a_structure_keeps_names_and_modes_and_is_a_root() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let reply = structure(&client, &client.put_tree(&sample()).await).await;
    let emptied = [("src/deep/data", file("")), ("src/link", link("")), ("src.txt", file("")), ("tool", program(""))];
    assert_eq!(reply, ComputeTreeStructureResponse { status: 0, tree_structure_hash: tree_id(&files(emptied)) });
    assert_eq!(client.check_root(&reply.tree_structure_hash).await, CheckStatus::Ok);
}
