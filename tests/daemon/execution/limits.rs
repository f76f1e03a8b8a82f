//! Whatever an action does, its slot comes back. Each excess here is small enough to be harmless if its limit fails.

use super::fixtures::*;

/// Returns what there is of the result.
async fn assert_stopped(yard: &Yard, job: Job, code: Code, word: &str) -> re::ActionResult {
    let state = yard.run(&job).await;
    assert_eq!(state.code(), code, "{:?}: {:?}", job.command.arguments, state.response());
    assert_contains(&state.failure(code), word);
    yard.assert_not_cached(&job).await;
    yard.assert_works().await;
    state.response().result.clone().expect("the output so far")
}

#[tokio::test]
async fn a_command_that_outruns_its_timeout_is_ended() {
    for yard in Yard::of_each_kind("").await {
        for script in [HANG.to_owned(), format!("trap '' TERM INT HUP; exec >&- 2>&-; {HANG}"), "kill -STOP $$".into()]
        {
            assert_stopped(&yard, sh(script).timeout(0, 200_000_000), Code::DeadlineExceeded, "time").await;
        }
    }
}

#[tokio::test]
async fn the_default_timeout_applies_and_the_output_so_far_comes_back() {
    let yard = Yard::new("default_timeout = '3s'").await;
    let job = sh(format!("echo out; echo err >&2; {HANG}"));
    let result = assert_stopped(&yard, job, Code::DeadlineExceeded, "time").await;
    assert_eq!([yard.text(&result.stdout_digest).await, yard.text(&result.stderr_digest).await], ["out\n", "err\n"]);
}

#[tokio::test]
async fn children_are_ended_before_the_result_is_sent() {
    for yard in Yard::of_each_kind("").await {
        let [child, detached, parent] = [(); 3].map(|()| yard.gate());
        let script = format!("{} & (setsid sh -c '{}' &); {}", child.wait(), detached.wait(), parent.wait());
        let watch = yard.start(&sh(script)).await;
        child.reached().await;
        detached.reached().await;
        parent.open().await;
        watch.finish().await.success();
        assert_eq!((child.is_reached(), detached.is_reached()), (false, false));
    }
}

#[tokio::test]
async fn a_flood_of_output_is_cut_off() {
    for yard in Yard::of_each_kind("max_log = '64KiB'").await {
        assert_eq!(yard.stdout(&sh("head -c 65536 /dev/zero; head -c 65536 /dev/zero >&2")).await.len(), 64 * KIB);
        for script in ["head -c 65537 /dev/zero".to_owned(), format!("head -c 50000000 /dev/zero >&2 || :; {HANG}")] {
            let result = assert_stopped(&yard, sh(script), Code::ResourceExhausted, "max_log").await;
            let sizes = [result.stdout_digest, result.stderr_digest].map(|it| it.unwrap_or_default().size_bytes);
            assert!((1..=65 * KIB as i64).contains(&sizes.iter().sum()), "{sizes:?}");
        }
    }
}

#[tokio::test]
async fn what_an_action_writes_is_bounded() {
    let fill = |folder: &str| format!("for i in 1 2 3 4 5 6 7 8; do head -c 1000000 /dev/zero >{folder}/$i; done");
    for yard in Yard::sandboxed("max_disk = '4MiB'").await {
        yard.build(&sh("cp in out").inputs([("in", file(noise(3 * MIB)))]).outputs(&["out"])).await;
        for job in [
            sh(format!("{}; {HANG}", fill("."))),
            sh(format!("{}; {HANG}", fill("$(mktemp -d)"))),
            sh(format!("mkdir out; {}", fill("out"))).outputs(&["out"]),
            sh("exec truncate -s 100M sparse").outputs(&["sparse"]),
        ] {
            assert_stopped(&yard, job, Code::ResourceExhausted, "max_disk").await;
        }
    }
}

#[tokio::test]
async fn inputs_count_against_the_disk_limit_each_time_they_appear() {
    let (yard, content) = (Yard::new("max_disk = '4MiB'").await, file(noise(MIB)));
    let job = sh("true").inputs(["a/x", "b/x", "c/x", "d/x", "e/x"].map(|path| (path, content.clone())));
    assert_contains(&assert_refused(yard.submit(&job).await, Code::InvalidArgument), "max_disk");
}

#[tokio::test]
async fn memory_is_bounded_for_one_process_and_for_shared_memory() {
    for yard in Yard::sandboxed("max_memory = '100MiB'").await {
        yard.build(&sh("dd if=/dev/zero of=/dev/null bs=20M count=1")).await;
        for script in ["dd if=/dev/zero of=/dev/null bs=200M count=1", "head -c 200M /dev/zero >$(mktemp -p /dev/shm)"]
        {
            // Without a cgroup the command sees a failure; with one it is ended.
            let state = yard.run(&sh(script)).await;
            assert!(state.code() == Code::ResourceExhausted || state.result().exit_code != 0, "{script}");
        }
        yard.assert_works().await;
    }
    for yard in Yard::sandboxed("max_memory = 'none'").await {
        assert_eq!(yard.stdout(&sh("ulimit -v; ulimit -d")).await, "unlimited\nunlimited\n");
    }
}

#[tokio::test]
async fn memory_is_bounded_for_all_processes_together() {
    for yard in Yard::sandboxed("max_memory = '100MiB'").await {
        if yard.has_proc().await {
            let many = sh(format!("for i in 1 2 3 4 5; do dd if=/dev/zero bs=40M count=1 | {HANG} & done; wait"));
            assert_stopped(&yard, many, Code::ResourceExhausted, "max_memory").await;
        }
    }
}

#[tokio::test]
async fn processes_are_bounded_for_each_action() {
    let forks = "perl -e 'for (1..100) { $pid = fork // last; $pid or sleep 100, exit; $n++ } print $n'";
    for yard in Yard::sandboxed("slots = 2\nmax_processes = 20").await {
        let gate = yard.gate();
        let neighbour = yard.start(&sh(format!("{forks}; {}", gate.wait()))).await;
        gate.reached().await;
        let count: usize = yard.stdout(&sh(forks)).await.parse().unwrap();
        assert!((15..20).contains(&count), "{count}");
        gate.open().await;
        neighbour.finish().await.success();
        yard.assert_works().await;
    }
}

#[tokio::test]
async fn the_slot_comes_back_from_vandalism() {
    for yard in Yard::of_each_kind("").await {
        for script in [
            "mkdir -p a/b; : >a/b/c; chmod 000 a/b/c a/b a in .",
            "perl -e 'for (1..3000) { mkdir q(d) and chdir q(d) or die } chmod 0, q(.)'",
            "perl -e 'open F, q(>), $_ for 1..3000'",
            r#"mkfifo fifo; ln -s loop loop; : >"$(printf '\377\n-')"; rm in; mkdir in"#,
            // Each process forks and exits, so none keeps its id for long.
            "perl -e 'for (1..2000) { fork and exit }'",
        ] {
            yard.build(&sh(script).inputs([("in", file("fine"))])).await;
            yard.assert_works().await;
        }
    }
}

#[tokio::test]
async fn the_slot_comes_back_from_signals_to_the_commands_parent() {
    for yard in Yard::sandboxed("").await {
        for signal in ["TERM", "STOP", "KILL"] {
            yard.run(&sh(format!("kill -{signal} $PPID"))).await.result();
            yard.assert_works().await;
        }
    }
}

#[tokio::test]
async fn outputs_are_read_whatever_their_mode() {
    for yard in Yard::of_each_kind("").await {
        let job = sh("mkdir d; printf x >d/x; printf f >p/f; chmod 000 d/x d p/f p .").outputs(&["d", "p/f"]);
        assert_eq!(yard.outputs(&job).await, files([("d/x", file("x")), ("p/f", file("f"))]));
    }
}

#[tokio::test]
async fn an_output_tree_that_cannot_be_described_fails_the_execution() {
    for yard in Yard::sandboxed("").await {
        for script in
            ["perl -e 'for (1..3000) { mkdir q(d) and chdir q(d) or die }'", r"mkdir d; : >d/$(printf '\377')"]
        {
            let state = yard.run(&sh(script).outputs(&["d"])).await;
            assert!([Code::FailedPrecondition, Code::ResourceExhausted].contains(&state.code()), "{state:?}");
            yard.assert_works().await;
        }
    }
}
