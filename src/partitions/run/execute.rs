//! Runs a job graph: each node when its inputs are there and a slot is free.

use super::attempt::{AttemptOutcome, ReadyNode};
use super::edges::Edges;
use super::graph::{JobGraph, Node};
use super::session::Session;
use crate::base::text::quote;
use crate::partitions::names::some_of;
use crate::partitions::{Error, event};
use crate::proto::databuild::{BuildRequestStatus as Status, PartitionStatus};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hashbrown::HashSet;
use std::collections::VecDeque;
use std::time::Duration;
use tokio::time::{MissedTickBehavior, interval};

/// How often a partition that another request holds is asked for again.
const POLL_PERIOD: Duration = Duration::from_millis(150);

/// How far the nodes of a job graph have come. They are named by their indices.
struct Schedule {
    /// See [`Edges::dependents`].
    dependents: Vec<Vec<usize>>,
    /// For each node, how many of its inputs have yet to be made.
    unmet: Vec<usize>,
    /// For each node, when the latest of its inputs so far became available.
    inputs_ready_at: Vec<i64>,
    /// The nodes that only wait for a slot.
    ready: VecDeque<ReadyNode>,
    /// The nodes whose outputs another request held at their last attempt.
    held: Vec<ReadyNode>,
    available_count: usize,
    failed: Vec<usize>,
}

impl Schedule {
    fn new(nodes: &[Node], edges: Edges) -> Self {
        let inputs_ready_at: Vec<i64> = nodes.iter().map(|node| node.newest_input.unwrap_or(0)).collect();
        let without_needs = (0..nodes.len()).filter(|&index| edges.needs[index] == 0);
        let ready = without_needs.map(|index| ReadyNode::new(index, inputs_ready_at[index])).collect();
        Self {
            dependents: edges.dependents,
            unmet: edges.needs,
            inputs_ready_at,
            ready,
            held: Vec::new(),
            available_count: 0,
            failed: Vec::new(),
        }
    }

    /// Notes that a node's outputs are there since `timestamp`, and readies the nodes that waited only for them.
    fn mark_available(&mut self, index: usize, timestamp: i64) {
        self.available_count += 1;
        for &dependent in &self.dependents[index] {
            self.inputs_ready_at[dependent] = timestamp.max(self.inputs_ready_at[dependent]);
            self.unmet[dependent] -= 1;
            if self.unmet[dependent] == 0 {
                self.ready.push_back(ReadyNode::new(dependent, self.inputs_ready_at[dependent]));
            }
        }
    }
}

/// Whether a node leaves open what it replaces, as one that was written by hand may.
fn lacks_replaces(node: &Node) -> bool {
    !node.force && node.replaces.is_empty()
}

impl Session<'_> {
    pub(super) async fn execute(&self, graph: JobGraph) -> Result<(), Error> {
        self.append([self.status(Status::BuildRequestExecuting, "")]).await?;
        let mut nodes = graph.nodes;
        let edges = self.prepare(&mut nodes).await?;
        let mut schedule = Schedule::new(&nodes, edges);
        self.run_nodes(&nodes, &mut schedule).await?;

        let blocked_count = self.fail_dependents(&nodes, &schedule).await?;
        let is_settled = schedule.available_count + schedule.failed.len() + blocked_count == nodes.len();
        if !is_settled {
            return Err(Error::Cancelled);
        }
        let Some((&first, others)) = schedule.failed.split_first() else { return Ok(()) };
        let mut message = nodes[first].describe();
        if !others.is_empty() {
            message += &format!(" and {} more", others.len());
        }
        message += " failed";
        if blocked_count > 0 {
            message += &format!(", so {blocked_count} more could not run");
        }
        Err(Error::Failed(message))
    }

    /// Checks a graph that may have been written by hand, and fills in what its nodes replace where it does not say.
    async fn prepare(&self, nodes: &mut [Node]) -> Result<Edges, Error> {
        for node in &*nodes {
            node.check()?;
            self.options.programs.job(&node.job.label).map_err(Error::Failed)?;
        }
        let edges = Edges::of(nodes)?;

        let external = self.external_partitions(nodes);
        let open_outputs = nodes.iter().filter(|node| lacks_replaces(node)).flat_map(Node::outputs);
        let names: Vec<String> = open_outputs.map(str::to_owned).chain(external.iter().cloned()).collect();
        let live = self.live(&names).await?;
        if self.log.remembers()
            && let Some(name) = external.iter().filter(|name| !live.contains_key(*name)).min()
        {
            let message = format!("no node makes the partition {}, and the log does not have it", quote(name));
            return Err(Error::Failed(message));
        }

        let current_event_id = |name: &str| live.get(name).map(|partition| partition.event_id.clone());
        for node in nodes.iter_mut().filter(|node| lacks_replaces(node)) {
            node.replaces = node.outputs().map(|name| (name.into(), current_event_id(name))).collect();
            node.newest_input = node.newest_input_in(&live);
        }
        Ok(edges)
    }

    /// The partitions that are requested or read, but that no node makes.
    fn external_partitions(&self, nodes: &[Node]) -> HashSet<String> {
        let made: HashSet<&str> = nodes.iter().flat_map(Node::outputs).collect();
        let needed = self.requested.iter().map(String::as_str).chain(nodes.iter().flat_map(Node::inputs));
        needed.filter(|name| !made.contains(name)).map(str::to_owned).collect()
    }

    /// Attempts nodes until none is left that can run. After an error it ends the running jobs before it returns.
    async fn run_nodes(&self, nodes: &[Node], schedule: &mut Schedule) -> Result<(), Error> {
        let stop = &self.options.stop;
        let mut poll = interval(POLL_PERIOD);
        poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut attempts = FuturesUnordered::new();
        let mut first_error = None;
        loop {
            while attempts.len() < self.options.parallel
                && !stop.is_cancelled()
                && let Some(mut ready) = schedule.ready.pop_front()
            {
                attempts.push(async move {
                    let outcome = self.attempt(&nodes[ready.index], &mut ready).await;
                    (ready, outcome)
                });
            }
            if attempts.is_empty() && (schedule.held.is_empty() || stop.is_cancelled()) {
                return first_error.map_or(Ok(()), Err);
            }
            let (ready, outcome) = tokio::select! {
                Some(attempted) = attempts.next() => attempted,
                _ = poll.tick(), if !schedule.held.is_empty() => {
                    schedule.ready.extend(schedule.held.drain(..));
                    continue;
                }
            };
            match outcome {
                Ok(AttemptOutcome::Held) => schedule.held.push(ready),
                Ok(AttemptOutcome::Available { timestamp, how }) => {
                    schedule.mark_available(ready.index, timestamp);
                    let outputs = some_of(&nodes[ready.index].output_names());
                    self.tell(&format!("[{}/{}] {outputs}: {how}", schedule.available_count, nodes.len()));
                }
                Ok(AttemptOutcome::Failed) => schedule.failed.push(ready.index),
                Ok(AttemptOutcome::Cancelled) => {}
                Err(error) => {
                    first_error.get_or_insert(error);
                    stop.cancel();
                }
            }
        }
    }

    /// Logs the failure of all outputs downstream of the nodes that have failed. Returns how many nodes make those.
    async fn fail_dependents(&self, nodes: &[Node], schedule: &Schedule) -> Result<usize, Error> {
        let mut blocked = HashSet::new();
        let mut events = Vec::new();
        for &cause in &schedule.failed {
            let message = format!("it needs {}, which failed", nodes[cause].describe());
            let mut to_visit = vec![cause];
            while let Some(index) = to_visit.pop() {
                for &dependent in &schedule.dependents[index] {
                    if !blocked.insert(dependent) {
                        continue;
                    }
                    for output in nodes[dependent].outputs() {
                        events.push(event::of_partition(output, PartitionStatus::PartitionFailed, "", &message));
                    }
                    to_visit.push(dependent);
                }
            }
        }
        self.append(events).await?;
        Ok(blocked.len())
    }
}
