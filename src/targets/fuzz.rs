//! Mutated input for the parsers of what clients and analysers write.

use super::Mode;
use super::key::{RepositoryGraph, TargetKey, check_dispatch};
use super::value::TargetValue;
use crate::base::{fuzzing, git};
use serde_json::json;

const ID: &str = "65ab9fff9ef704382ec18a538a47a0280d19a584";

#[test]
fn keys() {
    let sample =
        json!({"repo_key": ID, "target_name": r#"["a/b","c"]"#, "effective_config": r#"{"A":1.0,"B":[null]}"#});
    fuzzing::bytes(&[sample.to_string()], |blob| {
        let Some(key) = fuzzing::accepted(TargetKey::parse(blob)) else { return false };
        assert!(!key.label().contains('\0') && key.label().len() <= 2 * 4096 + 3);
        assert!(key.configuration.trim_start().starts_with('{'));
        true
    });
}

#[test]
fn graphs_of_repositories() {
    let root = json!(["git tree", ID]);
    let sample = json!({"0": {
        "bindings": {"a": "0"}, "workspace_root": ["git tree ignore-special", ID], "target_root": root, "rule_root": root,
        "expression_root": root, "target_file_name": "T", "rule_file_name": "R", "expression_file_name": "E",
    }});
    fuzzing::bytes(&[sample.to_string()], |blob| {
        let Some(graph) = fuzzing::accepted(RepositoryGraph::parse(blob)) else { return false };
        assert!(graph.roots().contains(&graph.targets_file(".").tree));
        let configuration: serde_json::Value = serde_json::from_str(&graph.to_configuration()).unwrap();
        for repository in configuration["repositories"].as_object().unwrap().values() {
            for (name, field) in repository.as_object().unwrap() {
                if name.ends_with("_root") {
                    assert!(field[0].as_str().unwrap().starts_with("git tree") && field[2] == "sources.git");
                }
            }
        }
        true
    });
}

#[test]
fn dispatch_lists() {
    fuzzing::bytes(&[r#"[[{"os": "a"}, "box:1"], [{}, "box:1"]]"#], |blob| {
        let Some(Some(list)) = fuzzing::accepted(check_dispatch(blob, &["box:1".into()])) else { return false };
        let list: Vec<(serde_json::Value, String)> = serde_json::from_str(&list).unwrap();
        assert!(list.iter().all(|(_properties, address)| address == "box:1"));
        true
    });
}

#[test]
fn values() {
    let known = |kind| json!({"type": "KNOWN", "data": {"id": ID, "size": 3, "file_type": kind}});
    let provides = json!({"nodes": {"n": known("l")}, "provided_artifacts": ["n"]});
    let sample = json!({"artifacts": {"a": known("t")}, "runfiles": {"b": known("x")}, "provides": provides});
    fuzzing::bytes(&[sample.to_string()], |blob| {
        let Ok(value) = TargetValue::parse(Mode::Native, blob) else { return false };
        for artifact in value.artifacts() {
            assert_eq!(artifact.digest.hash.is_native_tree(), artifact.mode == git::Mode::Tree);
        }
        true
    });
}

#[test]
fn a_long_text_is_not_repeated_whole() {
    let blob = json!("x".repeat(100_000)).to_string().into_bytes();
    let refusals =
        [TargetKey::parse(&blob).err(), RepositoryGraph::parse(&blob).err(), check_dispatch(&blob, &[]).err()];
    for refusal in refusals {
        assert!(refusal.unwrap().to_string().len() < 1000);
    }
}
