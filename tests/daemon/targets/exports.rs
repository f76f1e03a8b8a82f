//! What is read from targets files: flexible variables and descriptions.

use super::fixtures::*;

async fn variables(client: &Client, root: &str, file: &str, target: &str) -> Result<Vec<String>, Status> {
    let request =
        ServeTargetVariablesRequest { root_tree: root.into(), target_file: file.into(), target: target.into() };
    Ok(client.just::<ServeTargetVariablesResponse>("Target/ServeTargetVariables", request).await?.flexible_config)
}

async fn description(client: &Client, root: &str, file: &str, target: &str) -> Result<Option<re::Digest>, Status> {
    let request =
        ServeTargetDescriptionRequest { root_tree: root.into(), target_file: file.into(), target: target.into() };
    Ok(client.just::<ServeTargetDescriptionResponse>("Target/ServeTargetDescription", request).await?.description_id)
}

const TARGETS: &str = r#"{
    "full": {"type": "export", "target": "rule", "flexible_config": ["OS", "ARCH"], "doc": ["ä"], "fixed_config": {}},
    "bare": {"type": "export", "target": "rule"},
    "odd": {"type": "export", "flexible_config": "OS"},
    "rule": {"type": "generic"}, "foreign": {"type": ["@", "rules", "", "export"]}, "untyped": {}, "text": "export"
}"#;

#[tokio::test]
async fn an_export_target_tells_its_variables_and_its_documentation() {
    let expected = "{\n  \"doc\": [\n    \"ä\"\n  ],\n  \"flexible_config\": [\n    \"OS\",\n    \"ARCH\"\n  ]\n}";
    for (settings, expected) in [("", git_blob(expected)), (COMPATIBLE, Blob::new(expected))] {
        let daemon = Daemon::with_settings(settings).await;
        let client = daemon.client().await;
        let tree = files([("module/TARGETS", file(TARGETS)), ("MARKED", program(format!("\u{feff}{TARGETS}")))]);
        let root = client.put_tree(&tree).await;
        for path in ["module/TARGETS", "./MARKED"] {
            assert_eq!(variables(&client, &root, path, "full").await.unwrap(), ["OS", "ARCH"]);
            assert_eq!(variables(&client, &root, path, "bare").await.unwrap(), [""; 0]);
            assert_eq!(description(&client, &root, path, "full").await.unwrap(), Some(expected.digest.clone()));
            client.assert_serves(&expected).await;
            assert_eq!(client.text(&description(&client, &root, path, "bare").await.unwrap()).await, "{}");
        }
    }
}

#[tokio::test]
async fn all_else_is_a_failed_precondition_that_says_why() {
    let daemon = Daemon::start().await;
    let (client, on_disk) = (daemon.client().await, daemon.home.write("TARGETS", TARGETS).display().to_string());
    let wide: Vec<_> = format!("\u{feff}{TARGETS}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let tree = files([
        ("TARGETS", file(TARGETS)),
        ("wide", file(wide)),
        ("cut", file(&TARGETS[..100])),
        ("list", file("[]")),
        ("nested", file("{\"full\":".to_owned() + &"[".repeat(100_000))),
        ("folder", Node::Folder),
        ("link", link(&on_disk)),
    ]);
    let root = &*client.put_tree(&tree).await;
    let others = ["rule", "foreign", "untyped", "text"].map(|target| (root, "TARGETS", target, "only export targets"));
    let paths = ["absent", "folder", "link", "../TARGETS", &on_disk].map(|path| (root, path, "full", "does not exist"));
    let texts = ["cut", "list", "nested"].map(|path| (root, path, "full", "JSON"));
    let rest = [
        (UNKNOWN_ID, "TARGETS", "full", UNKNOWN_ID),
        (root, "TARGETS", "absent", "no target"),
        (root, "wide", "full", "UTF-16"),
    ];
    for (root, path, target, why) in [&others[..], &paths, &texts, &rest].concat() {
        assert_contains(&assert_refused(variables(&client, root, path, target).await, Code::FailedPrecondition), why);
        assert_contains(&assert_refused(description(&client, root, path, target).await, Code::FailedPrecondition), why);
    }
    assert_refused(variables(&client, root, "TARGETS", "odd").await, Code::FailedPrecondition);
    assert_refused(variables(&client, "HEAD", "TARGETS", "full").await, Code::InvalidArgument);
}
