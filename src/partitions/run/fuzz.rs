//! Mutated job graphs and events, as users write them in JSON.

use super::edges::Edges;
use super::graph::JobGraph;
use crate::base::fuzzing::{self, accepted};
use crate::partitions::check_event;
use crate::proto::databuild::BuildEvent;

#[test]
fn job_graphs() {
    let sample = r#"{"label": "g", "outputs": [{"str": "c"}], "nodes": [
        {"job": "j", "config": {"outputs": ["c"], "inputs": [{"partition_ref": "b"}, {"depType": 1, "partitionRef": "a"}]}},
        {"job": {"label": "k"}, "config": {"outputs": ["b"], "inputs": [{"partition_ref": "a"}], "args": null}},
        {"job": "k", "config": {"outputs": ["a"], "env": {"A": "1"}}, "force": true, "replaces": {"a": null}}]}"#;
    fuzzing::bytes(&[sample], |text| {
        let Ok(graph) = serde_json::from_slice::<JobGraph>(text) else { return false };
        let written = serde_json::to_value(&graph).unwrap();
        let read_again: JobGraph = serde_json::from_value(written.clone()).unwrap();
        assert_eq!(serde_json::to_value(read_again).unwrap(), written);
        if graph.nodes.iter().any(|node| accepted(node.check()).is_none()) {
            return false;
        }
        let Some(Edges { order, .. }) = accepted(Edges::of(&graph.nodes)) else { return false };
        assert_eq!(order.len(), graph.nodes.len());
        for (position, &node) in order.iter().enumerate() {
            let mut later = order[position..].iter().flat_map(|&later| graph.nodes[later].outputs());
            assert!(!later.any(|output| graph.nodes[node].inputs().any(|input| input == output)));
        }
        true
    });
}

#[test]
fn events() {
    let id = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let samples = [
        r#""partition_event": {"partition_ref": "a", "status": "partition_available", "message": "é"}"#.into(),
        format!(
            r#""job_event": {{"job_run_id": "{id}", "job_label": "j", "status": 3, "manifests": [{{"inputs": [{{}}]}}]}}"#
        ),
    ];
    let samples =
        samples.map(|kind| format!(r#"{{"event_id": "{id}", "build_request_id": "{id}", "timestamp": 1, {kind}}}"#));
    fuzzing::bytes(&samples, |text| {
        let Ok(mut event) = serde_json::from_slice::<BuildEvent>(text) else { return false };
        if accepted(check_event(&mut event)).is_none() {
            return false;
        }
        let read_again: BuildEvent = serde_json::from_value(serde_json::json!(event)).unwrap();
        assert_eq!(read_again, event);
        true
    });
}
