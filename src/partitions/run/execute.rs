//! Running a job graph: each node when its inputs are there and a slot is free.

use super::attempt::{Outcome, Turn};
use super::graph::{Edges, JobGraph, Node};
use super::{Request, Status, some_of};
use crate::base::text::quote;
use crate::partitions::{Error, event};
use crate::proto::databuild::PartitionStatus;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hashbrown::HashSet;
use std::collections::VecDeque;
use std::time::Duration;
use tokio::time::{MissedTickBehavior, interval};

/// How often a partition that another request holds is asked for again.
const WAIT_PERIOD: Duration = Duration::from_millis(150);

impl Request<'_> {
    /// Checks a graph that may have been written by hand, and says what its nodes replace where it does not.
    async fn prepare(&self, nodes: &mut [Node]) -> Result<Edges, Error> {
        for node in &*nodes {
            node.check()?;
            self.options.programs.job(&node.job.label).map_err(Error::Failed)?;
        }
        let edges = Edges::of(nodes)?;
        let made: HashSet<_> = nodes.iter().flat_map(Node::outputs).collect();
        let needed = self.requested.iter().map(String::as_str).chain(nodes.iter().flat_map(Node::inputs));
        let needed: HashSet<_> = needed.filter(|name| !made.contains(name)).map(str::to_owned).collect();
        drop(made);
        let is_open = |node: &Node| !node.force && node.replaces.is_empty();
        let open = nodes.iter().filter(|node| is_open(node)).flat_map(Node::outputs).map(str::to_owned);
        let names: Vec<_> = open.chain(needed.iter().cloned()).collect();
        let live = self.persist(async || self.log.live(&names).await).await?;
        if let Some(name) = needed.iter().filter(|name| self.log.remembers() && !live.contains_key(*name)).min() {
            return Err(Error::Failed(format!(
                "no node makes the partition {}, and the log does not have it",
                quote(name)
            )));
        }
        for node in nodes.iter_mut().filter(|node| is_open(node)) {
            node.replaces =
                node.outputs().map(|name| (name.into(), live.get(name).map(|it| it.event_id.clone()))).collect();
            node.newest_input = node.newest_input_in(&live);
        }
        Ok(edges)
    }

    pub(super) async fn execute(&self, JobGraph { mut nodes, .. }: JobGraph) -> Result<(), Error> {
        self.log([self.status(Status::BuildRequestExecuting, "")]).await?;
        let Edges { dependents, mut needs, .. } = self.prepare(&mut nodes).await?;
        let (stop, mut ticks) = (&self.options.stop, interval(WAIT_PERIOD));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut inputs_ready_at: Vec<_> = nodes.iter().map(|node| node.newest_input.unwrap_or(0)).collect();
        let first = (0..nodes.len()).filter(|&place| needs[place] == 0);
        let mut ready: VecDeque<_> = first.map(|place| Turn::new(place, inputs_ready_at[place])).collect();
        let (mut running, mut waiting) = (FuturesUnordered::new(), Vec::new());
        let (mut done, mut failed, mut broken) = (0, Vec::new(), None);
        loop {
            while running.len() < self.options.parallel
                && !stop.is_cancelled()
                && let Some(mut turn) = ready.pop_front()
            {
                let node = &nodes[turn.place];
                running.push(async move { (self.attempt(node, &mut turn).await, turn) });
            }
            if running.is_empty() && (waiting.is_empty() || stop.is_cancelled()) {
                break;
            }
            let (outcome, turn) = tokio::select! {
                Some(attempted) = running.next() => attempted,
                _ = ticks.tick(), if !waiting.is_empty() => {
                    ready.extend(waiting.drain(..));
                    continue;
                }
            };
            match outcome {
                Ok(Outcome::Held) => waiting.push(turn),
                Ok(Outcome::Available { timestamp, how }) => {
                    done += 1;
                    let outputs = some_of(&event::names(&nodes[turn.place].config.outputs));
                    (self.options.tell)(&format!("[{done}/{}] {outputs}: {how}", nodes.len()));
                    for &dependent in &dependents[turn.place] {
                        inputs_ready_at[dependent] = timestamp.max(inputs_ready_at[dependent]);
                        needs[dependent] -= 1;
                        ready.extend((needs[dependent] == 0).then(|| Turn::new(dependent, inputs_ready_at[dependent])));
                    }
                }
                Ok(Outcome::Failed) => failed.push(turn.place),
                Ok(Outcome::Cancelled) => {}
                Err(error) => {
                    broken.get_or_insert(error);
                    stop.cancel();
                }
            }
        }
        if let Some(error) = broken {
            return Err(error);
        }
        let unbuilt = self.fail_dependents(&nodes, &dependents, &failed).await?;
        match failed.first() {
            None if done == nodes.len() => Ok(()),
            Some(&first) if done + failed.len() + unbuilt == nodes.len() => {
                let others = if failed.len() > 1 { format!(" and {} more", failed.len() - 1) } else { String::new() };
                let after = if unbuilt > 0 { format!(", so {unbuilt} more could not run") } else { String::new() };
                Err(Error::Failed(format!("{}{others} failed{after}", nodes[first].describe())))
            }
            _ => Err(Error::Cancelled),
        }
    }

    /// Returns how many there are.
    async fn fail_dependents(
        &self,
        nodes: &[Node],
        dependents: &[Vec<usize>],
        failed: &[usize],
    ) -> Result<usize, Error> {
        let (mut seen, mut events) = (HashSet::new(), Vec::new());
        for &cause in failed {
            let (why, mut open) = (format!("it needs {}, which failed", nodes[cause].describe()), vec![cause]);
            while let Some(place) = open.pop() {
                for &dependent in dependents[place].iter().filter(|&&dependent| seen.insert(dependent)) {
                    let outputs = nodes[dependent].outputs();
                    events.extend(
                        outputs.map(|name| event::of_partition(name, PartitionStatus::PartitionFailed, "", &why)),
                    );
                    open.push(dependent);
                }
            }
        }
        self.log(events).await.map(|_| seen.len())
    }
}
