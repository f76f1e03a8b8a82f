//! What is collected after a command, and in which form.

use super::fixtures::*;
use bazel_remote_apis::google::protobuf::{Timestamp, UInt32Value};
use re::command::OutputDirectoryFormat as Format;

#[tokio::test]
async fn outputs_of_every_kind_come_back() {
    let large = noise(9 * MIB + 1);
    let script = "printf text >made/for/it; : >empty; printf run >tool; chmod +x tool; cp input large; ln tool hard
        ln -s no/such/file dangling; ln -s /usr/bin absolute; ln -s tree to-tree; : >unasked; mkdir hollow tree
        cd tree; mkdir -p a/b none; printf deep >a/b/c; cp ../tool 'é é'; ln -s ../empty up";
    let expected = files([
        ("absolute", link("/usr/bin")),
        ("dangling", link("no/such/file")),
        ("empty", file("")),
        ("hard", program("run")),
        ("hollow", Node::Folder),
        ("kept", file("an input")),
        ("large", file(&*large)),
        ("made/for/it", file("text")),
        ("to-tree", link("tree")),
        ("tool", program("run")),
        ("tree/a/b/c", file("deep")),
        ("tree/none", Node::Folder),
        ("tree/up", link("../empty")),
        ("tree/é é", program("run")),
    ]);
    let mut paths: Vec<_> = expected.keys().map(String::as_str).filter(|path| !path.starts_with("tree/")).collect();
    paths.extend(["tree", "unmade", "unmade-too/x"]);
    for yard in Yard::of_each_kind("").await {
        let job = sh(script).inputs([("input", file(&*large)), ("kept", file("an input"))]).outputs(&paths);
        let found = yard.outputs(&job).await;
        assert_eq!(sorted(found.keys()), sorted(expected.keys()));
        expected.iter().for_each(|(path, node)| assert!(found[path] == *node, "{path}"));
    }
}

#[tokio::test]
async fn an_output_folder_holds_the_inputs_in_it_as_the_command_left_them() {
    let inputs = ["d/kept", "d/changed", "d/removed", "d/replaced/old", "d/moved/x"].map(|path| (path, file("old")));
    let script =
        "printf new >changed; rm -r removed replaced; mkdir replaced; printf new >replaced/new; mv moved there";
    let expected = [("changed", "new"), ("kept", "old"), ("replaced/new", "new"), ("there/x", "old")];
    for yard in Yard::of_each_kind("").await {
        for job in [sh(script).outputs(&[""]), sh(script).typed_outputs(&[], &[""])] {
            let found = yard.outputs(&job.inputs(inputs.clone()).inside("d")).await;
            assert_eq!(found, files(expected.map(|(path, data)| (path, file(data)))));
        }
    }
}

#[tokio::test]
#[allow(deprecated)]
async fn the_fields_of_version_2_0_work_unless_output_paths_are_given() {
    let yard = Yard::new("").await;
    let job = sh("printf f >a/f; mkdir b/d; ln -s a/f to-f; ln -s b/d to-d")
        .typed_outputs(&["a/f", "to-f"], &["b/d", "to-d"]);
    let result = yard.build(&job).await;
    assert_eq!(yard.download(&result, job.function).await, files([("a/f", file("f")), ("b/d", Node::Folder)]));
    let links = |links: &[re::OutputSymlink]| sorted(links.iter().map(|it| format!("{} {}", it.path, it.target)));
    assert_eq!(links(&result.output_file_symlinks), ["to-f a/f"]);
    assert_eq!(links(&result.output_directory_symlinks), ["to-d b/d"]);

    let both = sh(": >old; : >new").typed_outputs(&["old"], &["new"]).outputs(&["new"]);
    assert_eq!(yard.outputs(&both).await, files([("new", file(""))]));

    // Bazel 7 sends both styles, and may read only the old fields.
    let both = sh(": >f; ln -s f l").typed_outputs(&["l"], &[]).outputs(&["l"]);
    let result = yard.build(&both).await;
    assert_eq!([links(&result.output_symlinks), links(&result.output_file_symlinks)], [["l f"], ["l f"]]);
}

#[tokio::test]
async fn a_tree_lists_each_folder_once_after_its_parents_in_each_format() {
    // `same` is found at two depths, so neither order of a plain walk is topological.
    let script =
        "mkdir -p t/a/same t/m/n/o/same t/z/same; for d in t/a t/m/n/o t/z; do echo x >$d/same/x; done; : >t/z/f";
    for yard in Yard::of_each_kind("").await {
        for format in [Format::TreeOnly as i32, Format::DirectoryOnly as i32, Format::TreeAndDirectory as i32, 99] {
            let job = sh(script).outputs(&["t"]).with(|job| job.command.output_directory_format = format);
            let output = yard.build(&job).await.output_directories.remove(0);
            let wants_root = [Format::DirectoryOnly as i32, Format::TreeAndDirectory as i32].contains(&format);
            if wants_root {
                let root = Blob::new(yard.fetch(&output.root_directory_digest).await);
                let pages = yard.get_tree(&root, 0, "").await.unwrap();
                let mut folders = sorted(pages.iter().flat_map(|page| &page.directories).map(|it| Blob::of(it).id()));
                folders.dedup();
                assert_eq!(folders.len(), 6);
            }
            if format == Format::DirectoryOnly as i32 {
                continue;
            }
            let bytes = yard.fetch(&output.tree_digest).await;
            let tree = re::Tree::decode(&*bytes).unwrap();
            assert!(output.is_topologically_sorted && bytes == tree.encode_to_vec());
            let folders: Vec<_> = tree.root.iter().chain(&tree.children).collect();
            let order: Vec<_> = folders.iter().map(|folder| Some(Blob::of(*folder).digest)).collect();
            assert_eq!(order.len(), 6);
            assert!(!wants_root || order[0] == output.root_directory_digest);
            for (i, folder) in folders.iter().enumerate() {
                assert!(folder.directories.iter().all(|child| order[i + 1..].contains(&child.digest)));
            }
        }
    }
}

#[tokio::test]
async fn paths_count_from_the_working_directory_and_come_back_as_they_were_asked_for() {
    let yard = Yard::new("").await;
    let asked = ["z", "./dot", "two//slashes", "folder/", "../beside/x", "z", "folder/inner"];
    let job = sh("touch z dot two/slashes ../beside/x folder/inner").inside("work").outputs(&asked);
    let result = yard.build(&job).await;
    let paths = sorted(result.output_files.iter().map(|file| &file.path));
    assert_eq!(paths, ["../beside/x", "./dot", "folder/inner", "two//slashes", "z"]);
    assert_eq!(sorted(result.output_directories.iter().map(|folder| &folder.path)), ["folder/"]);
}

#[tokio::test]
async fn only_what_is_asked_for_and_fits_is_inlined() {
    let yard = Yard::new("").await;
    let script = "echo out; echo err >&2; echo a >a; echo b >b; head -c 5000000 /dev/zero >large";
    let job = sh(script).outputs(&["a", "b", "large"]).with(|job| {
        job.request.inline_stdout = true;
        job.request.inline_output_files = strings(&["a", "large", "unknown"]);
    });
    for cached in [false, true] {
        let state = yard.run(&job).await;
        let result = state.success();
        assert_eq!(state.response().cached_result, cached);
        assert_eq!((&*result.stdout_raw, &*result.stderr_raw), (&b"out\n"[..], &b""[..]));
        let inlined = result.output_files.iter().filter(|file| !file.contents.is_empty());
        assert_eq!(inlined.map(|file| (&*file.path, &*file.contents)).collect::<Vec<_>>(), [("a", &b"a\n"[..])]);
    }
    assert!(yard.get_result(&job.blob()).await.unwrap().stdout_raw.is_empty());
    let job = sh("echo err >&2; exit 1").with(|job| job.request.inline_stderr = true);
    assert_eq!(yard.run(&job).await.result().stderr_raw, b"err\n");
}

#[tokio::test]
async fn node_properties_are_honoured_on_inputs_and_returned_on_request() {
    let with = |seconds: Option<i64>, mode: Option<u32>| {
        let mtime = seconds.map(|seconds| Timestamp { seconds, nanos: 0 });
        let properties =
            re::NodeProperties { mtime, unix_mode: mode.map(|value| UInt32Value { value }), properties: vec![] };
        Node::File { data: Vec::new(), executable: false, properties: Some(properties) }
    };
    for yard in Yard::of_each_kind("").await {
        // The same name and content each time, so only the properties tell the slot that something changed.
        for (input, format, expected) in [
            (with(Some(1_234_567_890), Some(0o640)), "%Y %a", "1234567890 640\n"),
            (with(Some(7), Some(0o100_604)), "%Y %a", "7 604\n"),
            (file(""), "%Y", "946684800\n"),
        ] {
            assert_eq!(yard.stdout(&Job::new(&["stat", "-c", format, "f"]).inputs([("f", input)])).await, expected);
        }
        for (asked, expected) in [
            (&["mtime", "unix_mode"][..], with(Some(86_400), Some(0o640))),
            (&["mtime"], with(Some(86_400), None)),
            (&["unix_mode"], with(None, Some(0o640))),
            (&[], file("")),
        ] {
            let job = sh("mkdir d; touch -d @86400 f d/f; chmod 640 f d/f").outputs(&["d", "f"]);
            let found = yard.outputs(&job.with(|job| job.command.output_node_properties = strings(asked))).await;
            assert_eq!(found, files([("d/f", expected.clone()), ("f", expected)]));
        }
    }
}

#[tokio::test]
async fn outputs_are_hashed_as_the_action_was() {
    use Function::*;
    for yard in Yard::of_each_kind("").await {
        for function in [Sha256, Blake3, Sha1, Gitsha1, Sha384, Sha512] {
            let mut job = sh("cp -r in out; cp in/d/x x; cat x").inputs([("in/d/x", file("x"))]).outputs(&["out", "x"]);
            job = job.hashed(function);
            if [Sha1, Sha384, Sha512].contains(&function) {
                // It can be told from the hash's length.
                job.request.digest_function = 0;
            }
            let result = yard.build(&job).await;
            assert_eq!(yard.download(&result, function).await, files([("out/d/x", file("x")), ("x", file("x"))]));
            assert_eq!(result.stdout_digest, Some(Blob::hashed(function, "x").digest));
            assert_eq!(yard.function(function).get_result(&job.blob()).await.unwrap(), result);
        }
    }
}
