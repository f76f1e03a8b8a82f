//! ServeTarget, with a script in justbuild's place.

use super::fixtures::*;
use super::git_store::object_file;
use std::fs;

pub const ANALYSER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/daemon/targets/analyser");
const TARGETS: &str = r#"{"-lib": {"type": "export"}, "other": {"type": "export"}, "rule": {"type": "generic"}}"#;
const SUCCEED: &str = "cp -R $home/root .";

/// A daemon that knows one repository.
pub struct Serving {
    pub daemon: Daemon,
    client: Client,
    graph: Value,
}

impl std::ops::Deref for Serving {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

fn sources() -> Files {
    files([("module/TARGETS", file(TARGETS)), ("source", file("source"))])
}

fn known(object: &Blob, kind: &str) -> Value {
    json!({"type": "KNOWN", "data": {"id": object.git_id(), "size": object.size(), "file_type": kind}})
}

fn value_of(artifacts: Value) -> Blob {
    git_blob(json!({"artifacts": artifacts, "runfiles": {}, "provides": {}}).to_string())
}

pub fn request(key: &Blob) -> ServeTargetRequest {
    ServeTargetRequest { target_cache_key_id: Some(key.digest.clone()), ..Default::default() }
}

pub async fn serve(client: &Client, request: ServeTargetRequest) -> Result<ServeTargetResponse, Status> {
    client.just("Target/ServeTarget", request).await
}

pub fn served(value: &Blob) -> ServeTargetResponse {
    ServeTargetResponse { target_value: Some(value.digest.clone()), log: None }
}

impl Serving {
    async fn new(settings: &str) -> Self {
        Self::on(Daemon::with_settings(&format!("just.program = '{ANALYSER}'\n{settings}")).await).await
    }

    pub async fn on(daemon: Daemon) -> Self {
        let client = daemon.client().await;
        let root = json!(["git tree", client.put_tree(&sources()).await]);
        let graph = json!({"0": {
            "bindings": {}, "workspace_root": root, "target_root": root, "rule_root": root, "expression_root": root,
            "target_file_name": "TARGETS", "rule_file_name": "RULES", "expression_file_name": "EXPRESSIONS",
        }});
        Self { daemon, client, graph }
    }

    async fn stored(&self, content: impl ToString) -> Blob {
        let blob = git_blob(content.to_string());
        self.put(&blob).await;
        blob
    }

    async fn key_text(&self, graph: &Value, name: &str) -> Value {
        let (graph, name) = (self.stored(graph).await.git_id(), json!(["module", name]).to_string());
        json!({"repo_key": graph, "target_name": name, "effective_config": r#"{"N":1.0}"#})
    }

    async fn key(&self, name: &str) -> Blob {
        self.stored(self.key_text(&self.graph, name).await).await
    }

    fn analysis(&self, script: &str) {
        self.daemon.home.write("analysis", script);
    }

    /// From now on an analysis leaves this entry too.
    fn will_build(&self, key: &Blob, value: &Blob) {
        let path = |folder: &str, blob: &Blob| format!("{folder}/{}/{}", &blob.git_id()[..2], &blob.git_id()[2..]);
        let entry = format!("[{}:{}:f]", value.git_id(), value.size());
        let tree = files([(&*path("tc/shard", key), file(entry)), (&*path("casf", value), file(&*value.data))]);
        write_files(&self.daemon.home.path("root/protocol-dependent/generation-0/git-sha1"), &tree);
        self.analysis(SUCCEED);
    }

    /// Its artifact is always in the CAS.
    pub async fn buildable(&self, name: &str) -> (Blob, Blob) {
        let (key, value) = (self.key(name).await, value_of(json!({name: known(&git_blob(""), "f")})));
        self.will_build(&key, &value);
        (key, value)
    }

    async fn count(&self, what: &str) -> usize {
        self.daemon.http().metric(&format!("buildyard_target_{what}_total"), &[]).await as usize
    }

    fn seen(&self, name: &str) -> String {
        fs::read_to_string(self.daemon.home.path(name)).unwrap()
    }
}

#[tokio::test]
async fn a_miss_is_built_once_with_its_dependencies_and_a_hit_needs_nothing_else() {
    let serving = Serving::new("").await;
    let ((key, value), (inner_key, inner_value)) = (serving.buildable("-lib").await, serving.buildable("other").await);
    for _ in 0..3 {
        assert_eq!(serve(&serving, request(&key.sizeless())).await.unwrap(), served(&value));
    }
    assert_eq!(
        [serving.count("misses").await, serving.count("hits").await, serving.count("analyses").await],
        [1, 2, 1]
    );
    assert!(serving.seen("arguments").ends_with("\n--\nmodule\n-lib\n"));
    assert_eq!(serving.seen("configuration.json"), r#"{"N":1.0}"#);

    let home = serving.daemon.kill().await;
    fs::remove_dir_all(home.data_dir().join("just")).unwrap();
    let serving = Serving::on(home.start_with("just.program = 'absent'", &[]).await).await;
    for (key, value) in [(&key, &value), (&inner_key, &inner_value)] {
        assert_eq!(serve(&serving, request(key)).await.unwrap(), served(value));
        serving.assert_serves(value).await;
    }
    let properties = vec![Property { name: "pool".into(), value: "other".into() }];
    let miss = serve(&serving, ServeTargetRequest { execution_properties: properties, ..request(&key) }).await;
    assert_contains(&assert_refused(miss, Code::FailedPrecondition), "apt install justbuild");
}

#[tokio::test]
async fn another_program_is_not_taken_for_justbuild() {
    let serving = Serving::on(Daemon::with_settings("just.program = '/bin/true'").await).await;
    let miss = serve(&serving, request(&serving.key("-lib").await)).await;
    assert_contains(&assert_refused(miss, Code::FailedPrecondition), "is not a justbuild");
}

#[tokio::test]
async fn a_value_is_never_served_without_any_of_its_artifacts() {
    let [staged, runfile, provided] = ["staged", "runfile", "provided"].map(git_blob);
    let [leaf, tree] = &git_objects(&files([("leaf", file("leaf"))]))[..] else { panic!() };
    let value = json!({
        "artifacts": {"a": known(&staged, "x"), "b": known(tree, "t")},
        "runfiles": {"a": known(&runfile, "l")},
        "provides": {"nodes": {"label": known(&provided, "f"), "other": 1}, "provided_artifacts": ["label"]},
    });
    let value = git_blob(value.to_string());
    let (serving, all) = (Serving::new(SMALL_CACHE).await, [&staged, &runfile, &provided, leaf, tree]);
    assert_eq!(serving.check_root(&tree_id(&sources())).await, CheckStatus::Ok);
    // Until the cache first loses something, what is below a tree is renewed only every few seconds.
    serving.evict_but(async || ()).await;
    let key = serving.key("-lib").await;
    serving.will_build(&key, &value);
    serving.put_all(all).await;
    serving.evict_but(async || assert_eq!(serve(&serving, request(&key)).await.unwrap(), served(&value))).await;
    assert_eq!(serving.count("analyses").await, 1, "each hit renews all");

    for lost in all {
        serving.evict_but(async || ()).await;
        serving.key("-lib").await;
        let rest = all.into_iter().chain([&value]).filter(|blob| blob.digest != lost.digest);
        serving.batch_update(rest.map(item).collect()).await.unwrap();
        let dangling = serve(&serving, request(&key)).await;
        assert_contains(&assert_refused(dangling, Code::FailedPrecondition), "no value with all its artifacts");
        serving.put(lost).await;
        assert_eq!(serve(&serving, request(&key)).await.unwrap(), served(&value));
    }
}

#[tokio::test]
async fn a_failure_gives_its_log_and_is_not_cached() {
    let serving = Serving::new("").await;
    let (key, value) = serving.buildable("-lib").await;
    for (ending, remark) in [("exit 1", ""), ("exit 2", ""), ("exit 8", ""), ("kill -9 $$", "just.max_memory")] {
        serving.analysis(&format!("{SUCCEED}; head -c 5000000 /dev/zero >&2; echo 'said {ending}' >&2; {ending}"));
        let reply = serve(&serving, request(&key)).await.unwrap();
        let log = serving.text(&reply.log).await;
        assert!(reply.target_value.is_none() && log.len() < 4 * MIB + KIB);
        [&format!("said {ending}"), remark].into_iter().for_each(|part| assert_contains(log.trim_matches('\0'), part));
    }
    for (script, why) in [("echo no such flag >&2; exit 32", "no such flag"), ("true", "no value")] {
        serving.analysis(script);
        assert_contains(&assert_refused(serve(&serving, request(&key)).await, Code::FailedPrecondition), why);
    }
    serving.analysis(SUCCEED);
    assert_eq!(serve(&serving, request(&key)).await.unwrap(), served(&value));
}

#[tokio::test]
async fn damage_that_only_the_analyser_meets_is_not_blamed_on_the_target() {
    let serving = Serving::new("").await;
    let (key, value) = serving.buildable("-lib").await;
    assert_eq!(serving.check_root(&tree_id(&sources())).await, CheckStatus::Ok);
    let source = || object_file(&serving.daemon.home, &git_blob("source").git_id());
    fs::write(source(), "rubbish").unwrap();
    serving.analysis("exit 8");
    assert_refused(serve(&serving, request(&key)).await, Code::Unavailable);
    serving.analysis(SUCCEED);
    assert_eq!(serve(&serving, request(&key)).await.unwrap(), served(&value));
    assert_ne!(fs::read(source()).unwrap(), b"rubbish");
}

#[tokio::test]
async fn equal_requests_share_a_build_that_outlives_the_first() {
    let serving = Serving::new("just.analysers = 1").await;
    let ((key, value), (other_key, other_value)) = (serving.buildable("-lib").await, serving.buildable("other").await);
    serving.analysis(&format!("until [ -e $home/open ]; do sleep 0.01; done; {SUCCEED}"));
    let ask = |client: &Client, key: &Blob| {
        let (client, request) = (client.clone(), request(key));
        tokio::spawn(async move { serve(&client, request).await })
    };
    let first = serving.daemon.client().await;
    let abandoned = ask(&first, &key);
    eventually("the analyser", async || serving.count("analyses").await == 1).await;
    first.vanish();
    abandoned.await.unwrap().unwrap_err();
    let waiting =
        [(&key, &value), (&key, &value), (&other_key, &other_value)].map(|(key, it)| (ask(&serving, key), it));
    eventually("all requests", async || serving.count("misses").await == 4).await;
    serving.daemon.home.write("open", "");
    for (call, value) in waiting {
        assert_eq!(call.await.unwrap().unwrap(), served(value));
    }
    // The other target had to wait for the only analyser, which has built it on the way.
    assert_eq!(serving.count("analyses").await, 1);
}

#[tokio::test]
async fn a_shutdown_ends_the_analyser_and_tells_the_client() {
    let serving = Serving::new("").await;
    let (key, home) = (serving.key("-lib").await, serving.daemon.home.clone());
    serving.analysis("echo $$ >$home/new; mv $home/new $home/pid; exec sleep 100");
    let stop = async {
        eventually("the analyser", async || home.path("pid").exists()).await;
        serving.daemon.stop().await
    };
    assert_refused(tokio::join!(serve(&serving.client, request(&key)), stop).0, Code::Unavailable);
    let program = format!("/proc/{}/exe", fs::read_to_string(home.path("pid")).unwrap().trim());
    eventually("the analyser to end", async || fs::read_link(&program).is_err()).await;
}

#[tokio::test]
async fn properties_and_dispatch_lists_make_shards() {
    let serving = Serving::new("just.dispatch_to = ['127.0.0.1:1']").await;
    let (key, value) = serving.buildable("-lib").await;
    let ask = async |properties: &[(&str, &str)], list: &str| {
        let property = |&(name, value): &(&str, &str)| Property { name: name.into(), value: value.into() };
        let dispatch_info = if list.is_empty() { None } else { Some(serving.stored(list).await.digest) };
        let execution_properties = properties.iter().map(property).collect();
        serve(&serving, ServeTargetRequest { execution_properties, dispatch_info, ..request(&key) }).await
    };
    for (properties, list, analyses) in [
        (&[][..], "", 1),
        (&[], "[]", 1),
        (&[], r#"[[{"a": "1"}, "127.0.0.1:1"]]"#, 2),
        (&[("a", "1b2")], "", 3),
        (&[("a", "1"), ("b", "2")], "", 4),
        (&[("b", "0"), ("b", "2"), ("a", "1")], "[]", 4),
    ] {
        assert_eq!(ask(properties, list).await.unwrap(), served(&value));
        assert_eq!(serving.count("analyses").await, analyses, "{properties:?} {list}");
    }
    assert_contains(&serving.seen("arguments"), "property=a:1\n--remote-execution-property=b:2\n");

    let refused = ask(&[], r#"[[{}, "127.0.0.1:1"], [{}, "127.0.0.1:2"]]"#).await;
    assert_contains(&assert_refused(refused, Code::FailedPrecondition), "just.dispatch_to");
    assert_refused(ask(&[], "{}").await, Code::InvalidArgument);
    for property in [("a:b", "c"), ("a", "\0"), ("a", &"x".repeat(16 * KIB))] {
        assert_refused(ask(&[property], "").await, Code::InvalidArgument);
    }
    assert_eq!(serving.count("analyses").await, 4);
}

#[tokio::test]
async fn the_artifacts_can_be_kept_as_a_root() {
    let serving = Serving::new("").await;
    let (key, tool) = (serving.key("-lib").await, serving.stored("tool").await);
    serving.put_tree(&sample()).await;
    let value = value_of(json!({"bin/tool": known(&tool, "x"), "tree": known(&git_tree(&sample()), "t")}));
    serving.will_build(&key, &value);
    let mut expected = below("tree", &sample());
    expected.insert("bin/tool".into(), program("tool"));
    for (keep_artifact_root, status) in [(false, CheckStatus::NotFound), (true, CheckStatus::Ok)] {
        serve(&serving, ServeTargetRequest { keep_artifact_root, ..request(&key) }).await.unwrap();
        assert_eq!(serving.check_root(&tree_id(&expected)).await, status);
    }
}

#[tokio::test]
async fn a_description_cannot_name_a_path_on_the_disk() {
    let serving = Serving::new("").await;
    let (folder, id) = (serving.daemon.home.path("disk"), tree_id(&sources()));
    write_files(&folder, &sources());
    let ask = async |field: &str, value: Value| {
        let mut graph = serving.graph.clone();
        graph["0"][field] = value;
        serve(&serving, request(&serving.stored(serving.key_text(&graph, "-lib").await).await)).await
    };
    for field in ["workspace_root", "target_root", "rule_root", "expression_root"] {
        for root in [
            json!(["file", folder]),
            json!(["file ignore-special", folder]),
            json!(["git tree", id, folder]),
            json!(["git tree", folder]),
            json!(["computed", "0", "", "lib", {}]),
            json!(folder),
            Value::Null,
        ] {
            assert_eq!(code_of(ask(field, root.clone()).await), Code::InvalidArgument, "{field}: {root}");
        }
        assert_contains(
            &assert_refused(ask(field, json!(["git tree", UNKNOWN_ID])).await, Code::FailedPrecondition),
            UNKNOWN_ID,
        );
    }
    assert_refused(ask("repository", json!({"type": "file", "path": folder})).await, Code::InvalidArgument);
    assert_refused(ask("target_file_name", json!(folder.join("module/TARGETS"))).await, Code::FailedPrecondition);
    assert_eq!(serving.count("analyses").await, 0);
}

#[tokio::test]
async fn a_bad_key_gets_its_status_and_starts_no_analyser() {
    let serving = Serving::new("").await;
    let good = serving.key_text(&serving.graph, "-lib").await;
    let (no_main, no_json) = (serving.stored("{}").await.git_id(), serving.stored("graph").await.git_id());
    for (field, text, code) in [
        ("repo_key", json!(null), Code::NotFound),
        ("repo_key", json!(Blob::new("").digest.hash), Code::NotFound),
        ("repo_key", json!(UNKNOWN_ID), Code::FailedPrecondition),
        ("repo_key", json!(no_main), Code::InvalidArgument),
        ("repo_key", json!(no_json), Code::InvalidArgument),
        ("target_name", json!(["module", "-lib"]), Code::NotFound),
        ("target_name", json!(r#"["module"]"#), Code::NotFound),
        ("target_name", json!(r#"["module", "a\u0000"]"#), Code::NotFound),
        ("target_name", json!(r#"["module", "rule"]"#), Code::FailedPrecondition),
        ("target_name", json!(r#"["module", "absent"]"#), Code::FailedPrecondition),
        ("target_name", json!(r#"["../module", "-lib"]"#), Code::FailedPrecondition),
        ("effective_config", json!("[]"), Code::NotFound),
    ] {
        let mut key = good.clone();
        key[field] = text;
        assert_eq!(code_of(serve(&serving, request(&serving.stored(&key).await)).await), code, "{key}");
    }
    assert_refused(serve(&serving, request(&serving.stored("not JSON").await)).await, Code::NotFound);
    assert_refused(serve(&serving, request(&git_blob("not uploaded"))).await, Code::FailedPrecondition);
    assert_refused(serve(&serving, Default::default()).await, Code::InvalidArgument);
    assert_contains(
        &assert_refused(serve(&serving, request(&Blob::new("key"))).await, Code::InvalidArgument),
        "native mode",
    );
    assert_eq!(serving.count("analyses").await, 0);
}

#[tokio::test]
async fn a_hit_needs_read_and_a_miss_execute() {
    let serving = Serving::new("").await;
    let ((key, value), mut clients) = (serving.buildable("-lib").await, Vec::new());
    for allow in ["read", "write", "execute"] {
        clients.push(serving.token(&serving.daemon.token(allow, allow).await));
    }
    for client in &clients[..2] {
        assert_contains(&assert_refused(serve(client, request(&key)).await, Code::FailedPrecondition), "`execute`");
    }
    for client in clients.iter().rev() {
        assert_eq!(serve(client, request(&key)).await.unwrap(), served(&value));
    }
}
