//! Roles, and the places that they come from.

use super::fixtures::*;

async fn member(daemon: &Daemon, name: &str, group: &str) -> String {
    daemon.admin(&["token", "create", name, "--allow", "read", "--group", group]).await.text().trim_end().into()
}

async fn may_put(queue: &Queue, bucket: &str) -> bool {
    let outcome = queue.try_call("put", json!({"bucket": bucket})).await;
    outcome.inspect_err(|reason| assert_eq!(reason, FORBIDDEN)).is_ok()
}

fn open_cfg(bucket: &str) -> String {
    format!("buckets {{\n  name: \"{bucket}\"\n  acls {{ role: SCHEDULER group: \"*\" }}\n}}\n")
}

#[tokio::test]
async fn each_method_needs_its_role() {
    let settings = "[[queue.buckets]]\nname = 'try'\nacls = [{ role = 'READER', identity = 'reader' }, \
        { role = 'SCHEDULER', group = 'developers' }, { role = 'WRITER', identity = 'user:runner' }]";
    let daemon = Daemon::with_settings(settings).await;
    let tokens = [
        daemon.token("stranger", "read,write,execute,work").await,
        daemon.token("reader", "work").await,
        member(&daemon, "kim", "developers").await,
        daemon.token("runner", "read").await,
        daemon.token("root", "admin").await,
    ];
    for (anonymous, is_grpc) in [(Queue::json(&daemon), false), (Queue::grpc(&daemon).await, true)] {
        let admin = anonymous.token(&tokens[4]);
        let named = tokens.iter().map(|token| anonymous.token(token)).enumerate();
        for (rank, caller) in named.chain([(0, anonymous.clone())]) {
            for (needed, methods) in [
                (0, "heartbeat"),
                (1, "get search peek get_bucket watch"),
                (2, "put retry cancel"),
                (3, "lease start succeed fail reset pause delete_many_builds take"),
            ] {
                for method in methods.split(' ').filter(|method| is_grpc || !["take", "watch"].contains(method)) {
                    let build = admin.build(if ["lease", "take"].contains(&method) { "free" } else { "leased" }).await;
                    let request = match method {
                        "heartbeat" => held(&build, json!({"lease_duration_ms": HOUR})),
                        "start" | "succeed" | "fail" => held(&build, json!({})),
                        "search" | "peek" | "get_bucket" | "put" | "take" => json!({"bucket": "try"}),
                        "pause" => json!({"bucket": "try", "is_paused": false}),
                        "delete_many_builds" => json!({"bucket": "try", "status": "STARTED"}),
                        _ => json!({"id": build["id"]}),
                    };
                    let refusal = caller.try_call(method, request).await.err();
                    assert_eq!(refusal.as_deref(), (rank < needed).then_some(FORBIDDEN), "{method} by rank {rank}");
                }
            }
        }
    }
}

#[tokio::test]
async fn an_unlisted_bucket_is_for_administrators_alone() {
    let (daemon, queue) = start().await;
    let admin = queue.token(&daemon.token("root", "admin").await);
    let hidden = admin.put(json!({"bucket": "secret", "tags": ["a:b"], "lease_duration_ms": HOUR})).await;
    let shown = queue.put(json!({"tags": ["a:b"]})).await;
    for filter in [json!({}), json!({"tag": "a:b"}), json!({"status": "SCHEDULED"})] {
        assert_eq!(queue.found("search", filter.clone()).await, ids([&shown]));
        assert_eq!(admin.found("search", filter).await, ids([&shown, &hidden]));
    }
    queue.expect("search", json!({"bucket": ["try", "secret"]}), FORBIDDEN).await;
    queue.expect("get_bucket", json!({"bucket": "secret"}), FORBIDDEN).await;
    admin.expect("get_bucket", json!({"bucket": "secret"}), NO_BUCKET).await;
    let batch = queue.call("cancel_batch", json!({"build_ids": [hidden["id"], shown["id"]]})).await;
    assert_eq!(reasons(&batch), ["PERMISSION_DENIED", OK]);
    let beat = queue.call("heartbeat", held(&hidden, json!({"lease_duration_ms": HOUR}))).await;
    assert_has(&beat, json!({"tags": null, "bucket": null}));

    let query = ["sql", "SELECT count(*) AS n FROM queue_tags"];
    assert_contains(&daemon.cli(&query).await.failure(1), "READER");
    assert_eq!(daemon.admin_json(&query).await, json!([{"n": 2}]));
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[0]]));
}

#[tokio::test]
async fn a_file_may_come_from_any_editor() {
    let cfg = "# Café\nbuckets {\n  name: 'NAME'  # ours\n  acls: { role: SCHEDULER, group: \"pot\" \"ters\" }\n  \
        acls < identity: \"anonymous:anonymous\" >\n  swarming { builders { name: \"}\" } }\n}\n";
    let utf16 =
        |text: String, order: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(order).collect();
    let (home, names) = (Home::new(), ["plain", "bom", "crlf", "utf16le", "utf16be"]);
    for name in names {
        let text = cfg.replace("NAME", name);
        let bytes: Vec<u8> = match name {
            "bom" => format!("\u{feff}{text}").into(),
            "crlf" => text.replace('\n', "\r\n").into(),
            "utf16le" => utf16(text, u16::to_le_bytes),
            "utf16be" => utf16(text, u16::to_be_bytes),
            _ => text.into(),
        };
        home.write(&format!("{name}.cfg"), bytes);
    }
    let (daemon, queue) = start_on(home, &format!("queue.files = {:?}", names.map(|name| format!("{name}.cfg")))).await;
    let potter = queue.token(&member(&daemon, "kim", "potters").await);
    for name in names {
        assert_eq!(potter.put(json!({"bucket": name})).await["project"], name);
        assert!(!may_put(&queue, name).await);
        let bucket = queue.call("get_bucket", json!({"bucket": name})).await;
        assert_has(&bucket, json!({"name": name, "project_id": name}));
        assert_contains(text(&bucket["config_file_content"]), "potters");
    }
}

#[tokio::test]
async fn a_changed_file_is_read_again_and_a_wrong_one_changes_nothing() {
    let home = Home::new();
    // Whole, so that the daemon never sees half of it.
    let replace = |contents: &str| std::fs::rename(home.write("new", contents), home.path("kiln.cfg")).unwrap();
    let (daemon, queue) = start_on(home.clone(), "queue.files = ['kiln.cfg']\nqueue.refresh = '100ms'").await;
    assert_contains(&daemon.warnings().await, "kiln.cfg");
    replace(&open_cfg("old"));
    eventually("the first bucket", async || may_put(&queue, "old").await).await;
    for (wrong, cause) in [
        ("buckets { name: \"a\"".into(), "line 5"),
        ("\n\nbuckets { name: \"a }".into(), "line 7"),
        ("bukkets {}".into(), "bukkets"),
        ("buckets { name: \"Upper\" }".into(), "Upper"),
        ("buckets { name: \"a\" acls { role: OWNER group: \"g\" } }".into(), "OWNER"),
        ("buckets { name: \"a\" acls { group: \"g\" identity: \"i\" } }".into(), "identity"),
        (open_cfg("new"), "twice"),
        ("\n".repeat(9) + &"buckets {".repeat(10_000), "line 14"),
    ] {
        replace(&(open_cfg("new") + &wrong));
        eventually(&format!("a warning about {cause}"), async || daemon.warnings().await.contains(cause)).await;
        assert!(may_put(&queue, "old").await && !may_put(&queue, "new").await, "{cause}");
    }
    replace(&(open_cfg("new") + "buckets { name: \"try\" }"));
    eventually("the second bucket", async || may_put(&queue, "new").await).await;
    assert!(!may_put(&queue, "old").await && may_put(&queue, "try").await);
    eventually("a warning about the clash", async || daemon.warnings().await.contains("\"try\"")).await;
}

#[tokio::test]
async fn sighup_reads_the_settings_and_the_files() {
    let (home, settings) = (Home::new(), "queue.files = ['kiln.cfg']\nqueue.refresh = '1h'\n");
    home.write("kiln.cfg", open_cfg("old"));
    let (daemon, queue) = start_on(home, settings).await;
    assert!(may_put(&queue, "old").await && may_put(&queue, "try").await);
    daemon.home.write("kiln.cfg", open_cfg("new"));
    daemon.reload(open(settings).replace("'try'", "'other'")).await;
    eventually("the file's bucket", async || may_put(&queue, "new").await).await;
    for (bucket, is_open) in [("old", false), ("try", false), ("other", true)] {
        assert_eq!(may_put(&queue, bucket).await, is_open, "{bucket}");
    }
    assert_eq!(daemon.warnings().await, "");
}

#[tokio::test]
async fn a_repository_is_read_from_its_config_branch() {
    if std::process::Command::new("git").arg("--version").output().is_err() {
        return skipped("git is not installed");
    }
    let home = Home::new();
    let git = async |words: &str| {
        let script = format!("git -c user.name=Kim -c user.email=kim@example.org {words}");
        run(&mut home.command_under(&["sh", "-c", &script])).await.text()
    };
    let commit = async |file: &str, bucket: &str| {
        home.write(&format!("kiln/{file}"), open_cfg(bucket));
        git("-C kiln add .").await;
        git("-C kiln commit -m change").await;
        git("-C kiln rev-parse HEAD").await
    };
    git("init -b main kiln").await;
    commit("buildbucket.cfg", "on-main").await;
    let (daemon, queue) = start_on(home.clone(), "queue.repositories = ['kiln']\nqueue.refresh = '100ms'").await;
    assert_contains(&daemon.warnings().await, "infra/config");
    assert!(!may_put(&queue, "on-main").await);

    git("-C kiln checkout -b infra/config").await;
    for (file, bucket) in [("buildbucket.cfg", "first"), ("buildyard.cfg", "second")] {
        let revision = commit(file, bucket).await;
        eventually(bucket, async || may_put(&queue, bucket).await).await;
        let expected = json!({"project_id": "kiln", "config_file_rev": revision.trim()});
        assert_has(&queue.call("get_bucket", json!({"bucket": bucket})).await, expected);
    }
    assert!(!may_put(&queue, "first").await);

    git("clone --bare kiln bare.git").await;
    let (_daemon, queue) = start_on(daemon.stop().await, "queue.repositories = ['bare.git']").await;
    assert_eq!(queue.put(json!({"bucket": "second"})).await["project"], "bare");
}
