//! How a command is started, and what comes back of its end.

use super::fixtures::*;

#[tokio::test]
async fn a_daemon_without_settings_advertises_execution_and_executes() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let capabilities = client.capabilities().await;
    let execution = capabilities.execution_capabilities.unwrap();
    assert!(execution.exec_enabled);
    assert_eq!(execution.digest_function(), Function::Sha256);
    assert_eq!(sorted(&execution.digest_functions), sorted(capabilities.cache_capabilities.unwrap().digest_functions));
    assert_eq!(sorted(execution.supported_node_properties), ["mtime", "unix_mode"]);
    // Bazel stops if the priority that it was given is outside these.
    let ranges = execution.execution_priority_capabilities.unwrap().priorities;
    assert!(ranges.iter().any(|range| range.min_priority <= -100 && range.max_priority >= 100), "{ranges:?}");

    if !wrapper_works(&daemon.home, &["unshare", "-rmnpf"]).await {
        return skipped("no user namespaces");
    }
    assert_eq!(client.stdout(&sh("pwd")).await, "/execroot\n");
}

#[tokio::test]
async fn the_program_is_found_by_path_or_in_the_commands_own_path_variable() {
    let tool = |word: &str| program(format!("#!/bin/sh\necho {word} \"$@\""));
    let inputs =
        [("tool", tool("root")), ("sub/tool", tool("sub")), ("sub/bin/tool", tool("bin")), ("data/tool", file(""))];
    for yard in Yard::of_each_kind("").await {
        for (job, expected) in [
            (Job::new(&["/bin/echo", "a  b", "", "$HOME", "*", "é"]), "a  b  $HOME * é\n"),
            (Job::new(&["echo", "default path"]), "default path\n"),
            (Job::new(&["./tool", "x"]), "root x\n"),
            (Job::new(&["sub/tool"]), "sub\n"),
            (Job::new(&["./tool"]).inside("sub"), "sub\n"),
            (Job::new(&["../tool"]).inside("sub"), "root\n"),
            (Job::new(&["tool"]).inside("sub").env("PATH", "/nowhere:bin:."), "bin\n"),
            (Job::new(&["tool"]).env("PATH", "data:sub"), "sub\n"),
        ] {
            assert_eq!(yard.stdout(&job.inputs(inputs.clone())).await, expected);
        }
    }
}

#[tokio::test]
async fn a_program_that_cannot_start_gives_the_shells_exit_code_and_is_named() {
    for yard in Yard::of_each_kind("").await {
        for (job, code) in [
            (Job::new(&["/no/such/program"]), 127),
            (Job::new(&["no-such-program"]), 127),
            (Job::new(&["echo"]).env("PATH", "/nowhere"), 127),
            (Job::new(&["./plain"]).inputs([("plain", file("#!/bin/sh"))]), 126),
            (Job::new(&["./folder"]).inputs([("folder", Node::Folder)]), 126),
        ] {
            let result = yard.run(&job).await.result();
            assert_eq!(result.exit_code, code, "{:?}", job.command.arguments);
            assert_contains(&yard.text(&result.stderr_digest).await, &job.command.arguments[0]);
        }
    }
}

#[tokio::test]
async fn a_command_gets_its_own_variables_and_a_path() {
    for yard in Yard::sandboxed("").await {
        let env = || Job::new(&["/usr/bin/env"]);
        let bare = yard.stdout(&env()).await;
        assert!(bare.starts_with("PATH=/") && bare.lines().count() == 1, "{bare}");
        let job = env().env("Z", "a=b c").env("PATH", "/own").env("EMPTY", "").env("Z", "a=b c");
        assert_eq!(sorted(yard.stdout(&job).await.lines()), ["EMPTY=", "PATH=/own", "Z=a=b c"]);
    }
    let unconfined = Yard::new("sandbox = false").await.stdout(&Job::new(&["env"])).await;
    assert_eq!(sorted(unconfined.lines().flat_map(|line| line.split('=').next())), ["PATH", "TMPDIR"]);
}

#[tokio::test]
async fn exit_codes_and_signals_are_reported_with_the_outputs_and_not_cached() {
    for yard in Yard::of_each_kind("").await {
        for (end, code) in [
            ("exit 1", 1),
            ("exit 255", 255),
            ("kill -TERM $$", 143),
            ("kill -KILL $$", 137),
            ("kill -SEGV $$", 139),
            // The daemon ignores this one, and its actions must not inherit that.
            ("kill -PIPE $$", 141),
        ] {
            let job = sh(format!("echo partial >out; {end}")).outputs(&["out"]);
            let result = yard.run(&job).await.result();
            assert_eq!(result.exit_code, code, "{end}");
            assert_eq!(yard.download(&result, job.function).await, files([("out", file("partial\n"))]));
            yard.assert_not_cached(&job).await;
        }
    }
}

#[tokio::test]
async fn standard_output_and_error_come_back_whole_and_input_is_empty() {
    let (out, err) = (noise(5 * MIB), noise(300 * KIB));
    for yard in Yard::of_each_kind("").await {
        let job = sh("cat; cat err >&2; cat out").inputs([("out", file(&*out)), ("err", file(&*err))]);
        let result = yard.build(&job).await;
        assert!(result.stdout_raw.is_empty() && result.stderr_raw.is_empty());
        assert_same(&yard.fetch(&result.stdout_digest).await, &out);
        assert_same(&yard.fetch(&result.stderr_digest).await, &err);
    }
}

#[tokio::test]
async fn the_standard_streams_can_be_opened_by_name() {
    for yard in Yard::of_each_kind("").await {
        let result = yard.build(&sh("echo 1; echo 2 >/dev/stdout; echo 3; echo 4 >/dev/stderr; cat /dev/stdin")).await;
        assert_eq!(yard.text(&result.stdout_digest).await, "1\n2\n3\n");
        assert_eq!(yard.text(&result.stderr_digest).await, "4\n");
    }
}

#[tokio::test]
async fn untidy_working_directories_and_trees_are_accepted() {
    let yard = Yard::new("").await;
    for folder in ["a/b", "./a/b", "a//b", "a/b/", "a/../a/b"] {
        assert_eq!(
            yard.stdout(&sh("cat x").inputs([("a/b/x", file("here"))]).inside(folder)).await,
            "here",
            "{folder}"
        );
    }
    assert!(yard.stdout(&sh("pwd").inside("not/there")).await.ends_with("/not/there\n"));

    let content = Blob::new("x");
    let mut unsorted = directory(&[&content, &content], &[&re::Directory::default(), &re::Directory::default()]);
    unsorted.files.reverse();
    unsorted.directories.reverse();
    let listing = yard.stdout(&sh("echo *").raw_inputs(vec![content, Blob::of(&unsorted)])).await;
    assert_eq!(listing, "dir000000 dir000001 file000000 file000001\n");

    let command = Blob::of(&sh("ls -A").command);
    let rootless = Blob::of(&re::Action { command_digest: Some(command.digest.clone()), ..Default::default() });
    yard.put_all([&command, &rootless]).await;
    let watch = yard.execute(re::ExecuteRequest { action_digest: Some(rootless.digest), ..Default::default() }).await;
    assert_eq!(yard.text(&watch.unwrap().finish().await.success().stdout_digest).await, "");
}
