//! Decides which of the discovered nodes must run, and logs that plan.

use super::discover::Discovery;
use super::edges::Edges;
use super::graph::{JobGraph, Node};
use super::session::Session;
use crate::base::text::quote;
use crate::partitions::log::LivePartitions;
use crate::partitions::{Error, event};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildRequestStatus as Status, JobLabel, PartitionStatus};
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeMap;

/// The messages of delegations.
pub const BUILDING_MESSAGE: &str = "another request is building it";
const FRESH_MESSAGE: &str = "another request has built it, and it is fresh";

/// Puts each node behind those that make its inputs.
fn sort_inputs_first(nodes: Vec<Node>) -> Result<Vec<Node>, Error> {
    let order = Edges::of(&nodes)?.order;
    let mut unsorted: Vec<Option<Node>> = nodes.into_iter().map(Some).collect();
    let mut sorted = Vec::with_capacity(unsorted.len());
    for index in order {
        sorted.extend(unsorted[index].take());
    }
    Ok(sorted)
}

/// Those of `nodes` that must run, each with what it replaces. Both lists have inputs first.
fn stale_nodes(nodes: Vec<Node>, wanted: &HashSet<String>, forced: &HashSet<&str>, live: &LivePartitions) -> Vec<Node> {
    let mut planned = Vec::new();
    let mut rebuilt = HashSet::new();
    for mut node in nodes {
        let has_rebuilt_input = node.inputs().any(|input| rebuilt.contains(input));
        let newest_input = node.newest_input_in(live);
        let mut replaces = BTreeMap::new();
        for output in node.outputs() {
            let current = live.get(output);
            let is_outdated = |timestamp| newest_input.is_some_and(|newest_input| timestamp < newest_input);
            if has_rebuilt_input || current.is_none_or(|current| is_outdated(current.timestamp)) {
                replaces.insert(output.to_owned(), current.map(|current| current.event_id.clone()));
            }
        }
        let is_forced = node.outputs().any(|output| forced.contains(output));
        node.replaces = replaces;
        node.newest_input = newest_input;
        node.force = is_forced;
        if is_forced || node.replaces.keys().any(|output| wanted.contains(output)) {
            rebuilt.extend(node.outputs().map(str::to_owned));
            planned.push(node);
        }
    }
    planned
}

fn no_job_error(partition: &str, nodes: &[Node]) -> Error {
    let mut message = format!("no job makes the partition {}", quote(partition));
    if let Some(reader) = nodes.iter().find(|node| node.inputs().any(|input| input == partition)) {
        message += &format!(", which {} needs", reader.describe());
    }
    Error::Failed(message)
}

impl Session<'_> {
    /// Plans the request. The partitions in `forced` are built even if they are fresh.
    pub(super) async fn plan(&self, forced: &[String]) -> Result<JobGraph, Error> {
        self.append([self.status(Status::BuildRequestPlanning, "")]).await?;
        let Discovery { nodes, wanted, sources, .. } = self.discover().await?;
        let nodes = sort_inputs_first(nodes)?;

        // Outputs are read before their inputs. Else a build that ends meanwhile could show a new output beside an old
        // input, and the output would be built twice.
        let outputs = nodes.iter().rev().flat_map(Node::outputs).map(str::to_owned);
        let names: Vec<String> = outputs.chain(sources.iter().cloned()).collect();
        let live = self.live(&names).await?;
        let forced: HashSet<&str> = forced.iter().map(String::as_str).collect();
        for source in &sources {
            if !live.contains_key(source) || forced.contains(source.as_str()) {
                return Err(no_job_error(source, &nodes));
            }
        }
        let discovered_count = nodes.len();
        let nodes = stale_nodes(nodes, &wanted, &forced, &live);

        let summary = format!("{} of {discovered_count} job(s) must run", nodes.len());
        let mut events = self.partition_events(&nodes, &live).await?;
        events.push(self.status(Status::BuildRequestAnalysisCompleted, &summary));
        self.append(events).await?;
        self.tell(&format!("request {}: {summary}", self.claimant.request));

        let label = Some(JobLabel { label: self.options.graph.as_str().into() });
        Ok(JobGraph { label, outputs: event::refs(&self.requested), nodes })
    }

    /// The events that say what the plan does about each partition that it makes or uses.
    async fn partition_events(&self, planned: &[Node], live: &LivePartitions) -> Result<Vec<EventType>, Error> {
        let claims = self.retry(async || self.log.claims().await).await?;
        let holders: HashMap<&str, &str> =
            claims.iter().map(|claim| (claim.partition_ref.as_str(), claim.build_request_id.as_str())).collect();
        let mut events = Vec::new();
        let mut mentioned = HashSet::new();
        for output in planned.iter().flat_map(Node::outputs) {
            mentioned.insert(output);
            match holders.get(output) {
                Some(holder) => events.extend(self.delegate(output, holder, BUILDING_MESSAGE)),
                None => events.push(event::of_partition(output, PartitionStatus::PartitionScheduled, "", "")),
            }
        }
        let used = self.requested.iter().map(String::as_str).chain(planned.iter().flat_map(Node::inputs));
        for name in used {
            let is_new = mentioned.insert(name);
            if is_new && let Some(fresh) = live.get(name) {
                events.extend(event::delegation(name, &fresh.build_request_id, FRESH_MESSAGE));
            }
        }
        Ok(events)
    }
}
