//! `buildyard why`: each cause, the order and the folding of misses, and the file of notes.

use super::fixtures::*;
use crate::execution::fixtures::Yard;
use std::fs;

const NEW: &str = "never built: no earlier action of this target and mnemonic is on record";

fn compile(header: &str) -> Job {
    let job = Job::new(&["cc", "-O1", "-c", "glaze.c"]).env("LANG", "C").on(&[("pool", "small")]).outputs(&["glaze.o"]);
    job.inputs([("glaze.c", file("int main;")), ("include/glaze.h", file(header))]).with(|job| job.action.salt.clear())
}

/// A new invocation that needs this action, and uploads its inputs.
async fn build(daemon: &Daemon, job: &Job) -> Build {
    let build = Build::by("priya");
    build.cache(&daemon.client().await, job, true).await;
    build
}

async fn reason(daemon: &Daemon, job: &Job) -> String {
    daemon.reason(&build(daemon, job).await).await
}

async fn evict(client: &Client) {
    client.fill(24 * MIB).await;
}

#[tokio::test]
async fn a_change_is_named() {
    let daemon = Daemon::start().await;
    let base = compile("1");
    assert_eq!(reason(&daemon, &base).await, NEW);
    let with = |change: &dyn Fn(&mut Job)| base.clone().with(change);
    let cases = [
        (compile("2"), "the input `include/glaze.h` changed"),
        (with(&|job| _ = job.inputs.insert("include/a/b.h".into(), file(""))), "the input `include/a/b.h` was added"),
        (with(&|job| _ = job.inputs.remove("glaze.c")), "the input `glaze.c` was removed"),
        (
            with(&|job| _ = job.inputs.insert("glaze.c".into(), job::program("int main;"))),
            "the input `glaze.c` changed",
        ),
        (with(&|job| job.command.arguments[1] = "-O2".into()), "the argument `-O1` became `-O2`"),
        (with(&|job| job.command.arguments.push("-g".into())), "the argument `-g` was added"),
        (with(&|job| job.command.arguments.swap(1, 2)), "the order of the arguments changed"),
        (
            with(&|job| job.command.arguments.push("API_KEY=hunter2".into())),
            "the argument `API_KEY=<removed>` was added",
        ),
        (
            with(&|job| job.command.environment_variables[0].value = "de".into()),
            "the environment variable `LANG` changed",
        ),
        (base.clone().env("TZ", "UTC"), "the environment variable `TZ` was added"),
        (base.clone().on(&[("pool", "big")]), "the platform property `pool` changed from `small` to `big`"),
        (base.clone().on(&[("a", "1"), ("b", "2"), ("pool", "small")]), "the platform properties `a`, `b` were added"),
        (base.clone().timeout(i64::MIN, 0), "the timeout changed"),
        (with(&|job| job.action.salt = vec![1]), "the salt changed"),
        (compile("3").env("TZ", "UTC"), "the environment variable `TZ` was added; the input `include/glaze.h` changed"),
    ];
    for (job, expected) in cases {
        // The hit makes it the last action again.
        let hit = build(&daemon, &base).await;
        let changed = build(&daemon, &job).await;
        assert_eq!(daemon.reason(&changed).await, format!("changed: {expected}"));
        assert_eq!(daemon.why(&hit).await, NOTHING);
    }
}

#[tokio::test]
async fn an_action_is_compared_with_that_of_its_instance_target_mnemonic_and_output() {
    let daemon = Daemon::start().await;
    let (client, first, second) = (daemon.client().await, Build::by("priya"), Build::by("omar"));
    let unit =
        |name: &str, text: &str| compile(text).outputs(&[name]).with(|job| job.command.arguments.push(name.into()));
    for (build, text) in [(&first, "1"), (&second, "2")] {
        for name in ["a.o", "b.o"] {
            build.cache(&client, &unit(name, text), true).await;
        }
    }
    assert_eq!(daemon.why(&first).await, [NEW; 2].map(|it| format!("//kiln:glaze {it}")));
    assert_eq!(
        columns(&daemon.json(&["why", &second.id]).await, &["output", "reasons", "compared_with"]),
        json!(["a.o", "b.o"].map(|name| json!([name, ["the input `include/glaze.h` changed"], first.id])))
    );
    for (number, (target, mnemonic)) in
        [("//kiln:other", "CppCompile"), ("//kiln:glaze", "Lint")].into_iter().enumerate()
    {
        let other = first.again().making(target, mnemonic);
        other.cache(&client, &unit("a.o", &format!("other {number}")), true).await;
        assert_eq!(daemon.reason(&other).await, NEW);
    }
    let (abroad, job) = (first.again(), unit("a.o", "2"));
    let client = abroad.on(&client).instance("abroad");
    client.get_result(&job.blob()).await.unwrap_err();
    client.put_result(&job.blob(), &result_with([])).await.unwrap();
    assert_eq!(daemon.reason(&abroad).await, NEW);
}

#[tokio::test]
async fn without_the_inputs_or_the_action_it_says_which_flag_tells_more() {
    let daemon = Daemon::start().await;
    let (client, [first, second, silent]) = (daemon.client().await, ["ada", "bo", "omar"].map(Build::by));
    first.cache(&client, &compile("1"), false).await;
    second.cache(&client, &compile("2"), false).await;
    silent.call(&client).await;
    for (build, start) in [(second, "changed: its inputs changed; "), (silent, "unknown: ")] {
        let reason = daemon.reason(&build).await;
        assert!(reason.starts_with(start) && reason.contains("--execution_log_compact_file"), "{reason}");
    }
}

#[tokio::test]
async fn the_notes_outlast_eviction_and_restarts_and_tell_it_from_a_purge() {
    let daemon = Daemon::with_max_size(8 * MIB).await;
    let (first, job) = (build(&daemon, &compile("1")).await, compile("1"));
    assert_eq!(daemon.reason(&first).await, NEW);
    evict(&daemon.client().await).await;
    let daemon = daemon.kill().await.start(8 * MIB).await;
    assert_eq!(daemon.reason(&first).await, NEW);
    assert!(reason(&daemon, &job).await.starts_with("evicted: "));

    daemon.cli(&["purge", "--action", &job.blob().id(), "--instance", YARD]).await.success();
    let daemon = daemon.stop().await.start(8 * MIB).await;
    assert!(reason(&daemon, &job).await.starts_with("purged: "));
    evict(&daemon.client().await).await;
    assert!(reason(&daemon, &job).await.starts_with("evicted: "));
    evict(&daemon.client().await).await;
    assert_eq!(reason(&daemon, &compile("2")).await, "changed: the input `include/glaze.h` changed");
}

#[tokio::test]
async fn a_hit_makes_an_action_the_last_even_when_only_its_result_is_left() {
    let daemon = Daemon::with_max_size(8 * MIB).await;
    let (client, job) = (daemon.client().await, compile("1"));
    assert_eq!(reason(&daemon, &job).await, NEW);
    for _ in 0..24 {
        client.fill(MIB).await;
        client.instance(YARD).get_result(&job.blob()).await.unwrap();
    }
    assert!(!client.has(&job.blob()).await);
    assert_contains(&reason(&daemon, &job.clone().env("TZ", "UTC")).await, "`TZ`");
    let (hit, changed) = (build(&daemon, &job).await, build(&daemon, &compile("2")).await);
    assert_eq!(
        columns(&daemon.json(&["why", &changed.id]).await, &["reasons", "compared_with"]),
        json!([[["the input `include/glaze.h` changed"], hit.id]])
    );
}

#[tokio::test]
async fn executions_tell_what_is_uncacheable() {
    let yard = Yard::new("").await;
    let execute = async |target: &str, job: &Job, looks_first: bool| {
        let build = Build::by("priya").making(target, "Genrule");
        if looks_first {
            build.on(&yard).get_result(&job.blob()).await.unwrap_err();
        }
        build.on(&yard).run(&job.clone().with(|job| job.request.skip_cache_lookup = !looks_first)).await;
        yard.daemon.reason(&build).await
    };
    let marked = sh("true").with(|job| job.action.do_not_cache = true);
    for looks_first in [true, true, false] {
        assert_eq!(execute("//:marked", &marked, looks_first).await, "uncacheable: the action is marked do_not_cache");
    }
    let (failing, forced) = (sh("false"), sh("true"));
    assert_eq!(execute("//:failing", &failing, true).await, NEW);
    assert_contains(&execute("//:failing", &failing, true).await, "uncacheable: it failed the last time");
    assert_eq!(execute("//:forced", &forced, true).await, NEW);
    assert_contains(&execute("//:forced", &forced, false).await, "uncacheable: its client had it run without looking");
}

#[tokio::test]
async fn root_causes_come_first_with_their_followers_folded_under_them() {
    let daemon = Daemon::start().await;
    let (client, first, second) = (daemon.client().await, Build::by("priya"), Build::by("priya"));
    let step = |inputs: &[&str], output: &str, text: &str| {
        compile("").inputs(inputs.iter().map(|&name| (name, file(text)))).outputs(&[output])
    };
    second.making("//:new", "Step").cache(&client, &step(&[], "out/new", ""), true).await;
    for (build, text) in [(&first, "1"), (&second, "2")] {
        for (target, inputs, output) in [
            ("//:lone", &["lone.c"][..], "out/lone"),
            ("//:root", &["root.c"], "out/folder"),
            ("//:child", &["out/folder/root.o"], "out/child"),
            ("//:grandchild", &["out/child"], "out/grandchild"),
            ("//:mixed", &["mixed.c", "out/child"], "out/mixed"),
        ] {
            build.making(target, "Step").cache(&client, &step(inputs, output, text), true).await;
        }
        daemon.why(build).await;
    }
    assert_eq!(
        daemon.why(&second).await,
        [
            "//:root changed: the input `root.c` changed",
            "//:lone changed: the input `lone.c` changed",
            "//:mixed changed: the input `mixed.c` changed",
            &format!("//:new {NEW}"),
            "after //:child changed: the input `out/folder/root.o` changed",
            "after //:grandchild changed: the input `out/child` changed",
        ]
    );
    let why = async |arguments: &[&str]| daemon.cli(&[&["why"], arguments].concat()).await.text();
    let report = why(&[&second.id]).await;
    assert!(
        report.starts_with("6 actions missed the cache.\n\nchanged: the input `root.c` changed\n    //:root"),
        "{report}"
    );
    assert!(report.contains("2 more actions missed only because of this") && !report.contains("//:child"), "{report}");
    assert_contains(&why(&[&second.id, "--all"]).await, "//:grandchild");
    assert_eq!(why(&[&format!("http://{}{}?from=0", daemon.address(), second.page("misses"))]).await, report);
    let one = daemon.json(&["why", &second.id, "//:grandchild"]).await;
    assert_eq!(columns(&one, &["target"]), json!([["//:root"], ["//:grandchild"]]));
    assert_contains(&why(&[&second.id, "//:absent"]).await, "No action of //:absent missed");
    assert_contains(&daemon.cli(&["why", "no-such-build"]).await.failure(1), "no-such-build");

    let page = daemon.page(&second.page("misses")).await;
    assert!(page.contains("<code>root.c</code>") && !page.contains("//:child"));
    let folded = links(&page).into_iter().find(|link| link.contains("after=")).unwrap();
    assert_contains(&daemon.page(&folded).await, "//:grandchild");
}

#[tokio::test]
async fn notes_that_are_deleted_or_damaged_are_begun_anew() {
    let mut daemon = Daemon::start().await;
    let file = daemon.home.data_dir().join("why/notes.sqlite");
    let cases: [(&str, &dyn Fn()); 4] = [
        ("deleted", &|| fs::remove_dir_all(file.parent().unwrap()).unwrap()),
        ("overwritten", &|| fs::write(&file, noise(20 * KIB)).unwrap()),
        ("cut", &|| fs::write(&file, &fs::read(&file).unwrap()[..6 * KIB]).unwrap()),
        ("damaged past its first pages", &|| {
            let mut bytes = fs::read(&file).unwrap();
            bytes[12 * KIB..].fill(0xa5);
            fs::write(&file, bytes).unwrap();
        }),
    ];
    for (case, damage) in cases {
        let before = build(&daemon, &compile(case)).await;
        daemon.reason(&before).await;
        let home = daemon.stop().await;
        damage();
        daemon = home.start(Daemon::ROOMY).await;
        assert_contains(&daemon.page(&before.page("misses")).await, "no longer kept");
        assert_contains(&daemon.cli(&["why", &before.id]).await.failure(1), "note on the misses");
        assert_eq!(reason(&daemon, &compile(&format!("{case} 1"))).await, NEW, "{case}");
        assert_contains(&reason(&daemon, &compile(&format!("{case} 2"))).await, "glaze.h");
    }
}

#[tokio::test]
async fn the_notes_stay_within_their_size() {
    let daemon = Daemon::with_settings("history.why_max_size = '1MiB'").await;
    let (client, first) = (daemon.client().await, build(&daemon, &compile("first")).await);
    assert_eq!(daemon.reason(&first).await, NEW);
    for _ in 0..40 {
        let job = compile("").with(|job| job.command.arguments.push(const_hex::encode(noise(100 * KIB))));
        first.again().making("//:wordy", "Step").cache(&client, &job, true).await;
    }
    daemon.cli(&["why", &first.id]).await.failure(1);
    drop(client);
    let home = daemon.stop().await;
    let size: u64 = disk::files(&home.data_dir().join("why")).values().map(|file| file.len()).sum();
    assert!((1..=MIB as u64).contains(&size), "{size}");
}
