//! Deciding what is stale.

use super::discover::Upstream;
use super::graph::{Edges, JobGraph, Node};
use super::{Request, Status};
use crate::base::text::quote;
use crate::partitions::{Error, event};
use crate::proto::buildyard::LivePartition;
use crate::proto::databuild::{JobLabel, PartitionStatus};
use hashbrown::{HashMap, HashSet};

pub const BUILDING: &str = "another request is building it";
const FRESH: &str = "another request has built it, and it is fresh";

/// Those of `nodes` that must run. They are in order, inputs first.
fn stale(
    nodes: Vec<Node>,
    wanted: &HashSet<String>,
    forced: &HashSet<&String>,
    live: &HashMap<String, LivePartition>,
) -> Vec<Node> {
    let (mut planned, mut rebuilt) = (Vec::new(), HashSet::new());
    for mut node in nodes {
        let has_rebuilt_input = node.inputs().any(|input| rebuilt.contains(input));
        let newest_input = node.newest_input_in(live);
        let outputs = node.outputs().map(|output| (output.to_owned(), live.get(output)));
        let stale =
            outputs.filter(|(_, live)| has_rebuilt_input || live.is_none_or(|it| Some(it.timestamp) < newest_input));
        node.replaces = stale.map(|(output, live)| (output, live.map(|it| it.event_id.clone()))).collect();
        node.newest_input = newest_input;
        node.force = node.config.outputs.iter().any(|output| forced.contains(&output.str));
        if node.force || node.replaces.keys().any(|output| wanted.contains(output)) {
            rebuilt.extend(node.outputs().map(str::to_owned));
            planned.push(node);
        }
    }
    planned
}

impl Request<'_> {
    pub(super) async fn plan(&self, force: bool) -> Result<JobGraph, Error> {
        self.log([self.status(Status::BuildRequestPlanning, "")]).await?;
        let Upstream { nodes, wanted, sources } = self.discover().await?;
        let order = Edges::of(&nodes)?.order;
        let mut unordered: Vec<_> = nodes.into_iter().map(Some).collect();
        let nodes: Vec<_> = order.into_iter().filter_map(|place| unordered[place].take()).collect();

        // Outputs are read before their inputs. Else a build that ends meanwhile could show a new output beside an old
        // input, and the output would be built twice.
        let outputs = nodes.iter().rev().flat_map(Node::outputs).map(str::to_owned);
        let names: Vec<_> = outputs.chain(sources.iter().cloned()).collect();
        let live = self.persist(async || self.log.live(&names).await).await?;
        let forced: HashSet<_> = self.requested.iter().filter(|_| force).collect();
        if let Some(name) = sources.iter().find(|&name| !live.contains_key(name) || forced.contains(name)) {
            let reader = nodes.iter().find(|node| node.inputs().any(|input| input == name));
            let reader = reader.map(|node| format!(", which {} needs", node.describe())).unwrap_or_default();
            return Err(Error::Failed(format!("no job makes the partition {}{reader}", quote(name))));
        }
        let (total, nodes) = (nodes.len(), stale(nodes, &wanted, &forced, &live));

        let claims = self.persist(async || self.log.claims().await).await?;
        let held: HashMap<_, _> = claims.iter().map(|it| (it.partition_ref.as_str(), it)).collect();
        let (mut events, mut settled) = (Vec::new(), HashSet::new());
        for output in nodes.iter().flat_map(Node::outputs) {
            settled.insert(output);
            match held.get(output) {
                Some(it) => events.extend(self.delegate([(&it.partition_ref, &it.build_request_id)], BUILDING)),
                None => events.push(event::of_partition(output, PartitionStatus::PartitionScheduled, "", "")),
            }
        }
        let used = self.requested.iter().map(String::as_str).chain(nodes.iter().flat_map(Node::inputs));
        for fresh in used.filter(|name| settled.insert(name)).filter_map(|name| live.get(name)) {
            events.extend(event::delegation(&fresh.partition_ref, &fresh.build_request_id, FRESH));
        }
        let summary = format!("{} of {total} job(s) must run", nodes.len());
        events.push(self.status(Status::BuildRequestAnalysisCompleted, &summary));
        self.log(events).await?;
        (self.options.tell)(&format!("request {}: {summary}", self.claimant.request));
        drop(settled);
        let label = Some(JobLabel { label: self.options.graph.as_str().into() });
        Ok(JobGraph { label, outputs: event::refs(&self.requested), nodes })
    }
}
