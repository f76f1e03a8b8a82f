//! What `partitions execute` and `partitions append` read from standard input.

use crate::base::clock::Clock;
use crate::base::size::Size;
use crate::base::text::{decode_file, odd_character, quote};
use crate::partitions::run::{Configs, JobGraph, MAX_OUTPUT_BYTES};
use crate::partitions::{self, Graph};
use crate::proto::databuild::BuildEvent;
use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;
use std::io::{self, Read};
use uuid::Uuid;

fn read_text() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_OUTPUT_BYTES,
        "standard input is longer than the limit of {}",
        Size(MAX_OUTPUT_BYTES)
    );
    decode_file(&bytes).map_err(|why| anyhow!("cannot read standard input: {why}"))
}

/// Reads a job graph. If the flags name only one job, `only_job` is its label, and its configurations will do too.
pub fn read_job_graph(only_job: Option<&str>) -> Result<JobGraph> {
    let text = read_text()?;
    ensure!(!text.trim().is_empty(), "there is no job graph on standard input; `partitions analyze` prints one");
    let job_graph = if let Some(label) = only_job
        && let Ok(configs) = serde_json::from_str::<Configs>(&text)
    {
        let nodes = configs.nodes(label);
        let outputs = nodes.iter().flat_map(|node| node.config.outputs.clone()).collect();
        JobGraph { label: None, outputs, nodes }
    } else {
        serde_json::from_str(&text).map_err(|error| {
            let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            anyhow!("the job graph on standard input is malformed: {error}{}", odd_character(line))
        })?
    };
    for output in &job_graph.outputs {
        partitions::partition(&output.str)?;
    }
    Ok(job_graph)
}

/// The graph that `job_graph` names. The default one counts as none, since it may stand for whichever a SQL log has.
pub fn named_graph(job_graph: &JobGraph) -> Result<Option<Graph>> {
    let Some(label) = &job_graph.label else { return Ok(None) };
    let graph = Graph::parse(&label.label)?;
    Ok(if graph == Graph::default() { None } else { Some(graph) })
}

/// Reads events as JSON, one after another or in arrays. Those that name no request belong to `request`.
pub fn read_events(request: Uuid) -> Result<Vec<BuildEvent>> {
    let text = read_text()?;
    let mut events = Vec::new();
    for value in serde_json::Deserializer::from_str(&text).into_iter() {
        let values = match value.context("standard input is not JSON")? {
            Value::Array(values) => values,
            value => vec![value],
        };
        for value in values {
            let number = events.len() + 1;
            events.push(parse_event(value, number, request)?);
        }
    }
    Ok(events)
}

/// Parses the event with this number, and fills in the ids and the time if it leaves them out.
fn parse_event(value: Value, number: usize, request: Uuid) -> Result<BuildEvent> {
    let shown = quote(&value.to_string());
    let mut event: BuildEvent =
        serde_json::from_value(value).with_context(|| format!("event {number}, {shown}, is invalid"))?;
    if event.event_id.is_empty() {
        event.event_id = Uuid::new_v4().to_string();
    }
    if event.build_request_id.is_empty() {
        event.build_request_id = request.to_string();
    }
    if event.timestamp == 0 {
        event.timestamp = partitions::nanoseconds(Clock::system().now());
    }
    partitions::check_event(&mut event).with_context(|| format!("event {number}"))?;
    Ok(event)
}
