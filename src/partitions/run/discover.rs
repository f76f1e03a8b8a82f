//! Asks the graph's programs for all that lies upstream of the requested partitions, one level of inputs at a time.

use super::graph::{Configs, Node};
use super::session::Session;
use crate::base::text::quote;
use crate::partitions::Error;
use crate::partitions::names::some_of;
use crate::proto::databuild::PartitionRef;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeMap;
use tokio::process::Command;

const MAX_WANTED: usize = 1_000_000;
const MAX_DEPTH: usize = 20_000;
/// The limit on one call's arguments, which is an eighth of what Linux usually allows.
const MAX_ARGUMENT_BYTES: usize = 256 << 10;
/// What an argument takes besides its text: a NUL and a pointer.
const ARGUMENT_OVERHEAD_BYTES: usize = 9;

/// All that the requested partitions depend on.
#[derive(Default)]
pub struct Discovery {
    pub nodes: Vec<Node>,
    /// The partitions that were asked for, or that a node reads.
    pub wanted: HashSet<String>,
    /// Those of `wanted` that no job makes.
    pub sources: Vec<String>,
    /// The index of the node that makes each partition.
    producers: HashMap<String, usize>,
}

impl Discovery {
    /// Adds a node, unless the same one has come up before for another of its outputs.
    fn add(&mut self, node: Node) {
        let earlier = node.outputs().next().and_then(|output| self.producers.get(output));
        if let Some(&index) = earlier
            && self.nodes[index].job == node.job
            && self.nodes[index].config == node.config
        {
            return;
        }
        for output in node.outputs() {
            self.producers.insert(output.to_owned(), self.nodes.len());
        }
        self.nodes.push(node);
    }

    /// Wants the inputs of the nodes from `first_node` on. Returns those that nobody has been asked about yet.
    fn want_inputs(&mut self, first_node: usize) -> Vec<String> {
        let mut unresolved = Vec::new();
        for input in self.nodes[first_node..].iter().flat_map(Node::inputs) {
            let is_new = self.wanted.insert(input.to_owned());
            if is_new && !self.producers.contains_key(input) {
                unresolved.push(input.to_owned());
            }
        }
        unresolved
    }
}

/// What the lookup program says of some partitions.
#[derive(Default)]
struct Assignments {
    /// The partitions that each job makes, by its label.
    by_job: BTreeMap<String, Vec<String>>,
    unassigned: Vec<String>,
}

/// Splits `names` into runs that each fit a command line.
fn command_lines(names: &[String]) -> Vec<&[String]> {
    let mut lines = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (index, name) in names.iter().enumerate() {
        let argument_bytes = name.len() + ARGUMENT_OVERHEAD_BYTES;
        if bytes + argument_bytes > MAX_ARGUMENT_BYTES {
            lines.push(&names[start..index]);
            start = index;
            bytes = 0;
        }
        bytes += argument_bytes;
    }
    if start < names.len() {
        lines.push(&names[start..]);
    }
    lines
}

/// Turns the lookup program's answer around, into the label of each partition's job.
fn labels_by_partition<'a>(
    answer: &'a BTreeMap<String, Vec<PartitionRef>>,
    subject: &str,
) -> Result<HashMap<&'a str, &'a str>, Error> {
    let mut labels = HashMap::new();
    for (label, partitions) in answer {
        for partition in partitions {
            if let Some(other) = labels.insert(partition.str.as_str(), label.as_str())
                && other != label
            {
                let name = quote(&partition.str);
                return Err(Error::Failed(format!(
                    "{subject} gives {name} to both {} and {}",
                    quote(other),
                    quote(label)
                )));
            }
        }
    }
    Ok(labels)
}

impl Session<'_> {
    pub(super) async fn discover(&self) -> Result<Discovery, Error> {
        let mut found = Discovery { wanted: self.requested.iter().cloned().collect(), ..Discovery::default() };
        let mut unresolved = self.requested.clone();
        let mut depth = 0;
        while !unresolved.is_empty() {
            if depth == MAX_DEPTH || found.wanted.len() > MAX_WANTED {
                return Err(Error::Failed(format!(
                    "the graph goes on past {}: the limit is {MAX_WANTED} partitions, in chains of {MAX_DEPTH}",
                    some_of(&unresolved)
                )));
            }
            let assignments = self.look_up(&unresolved).await?;
            found.sources.extend(assignments.unassigned);
            let first_new_node = found.nodes.len();
            for node in self.configure_all(&assignments.by_job).await? {
                found.add(node);
            }
            unresolved = found.want_inputs(first_new_node);
            depth += 1;
        }
        // A job may make a partition on the side that the lookup program gave to none.
        found.sources.retain(|name| !found.producers.contains_key(name));
        Ok(found)
    }

    async fn look_up(&self, names: &[String]) -> Result<Assignments, Error> {
        let Some(program) = &self.options.programs.lookup else {
            return Err(Error::Failed(
                "the graph has no lookup program: give --lookup PROGRAM, or --graph-file".into(),
            ));
        };
        let mut assignments = Assignments::default();
        for names in command_lines(names) {
            let subject = format!("the lookup program, asked for {},", some_of(names));
            let answer = self.ask(Command::new(program).args(names), &subject).await?;
            let labels = labels_by_partition(&answer, &subject)?;
            for name in names {
                match labels.get(name.as_str()) {
                    Some(&label) => assignments.by_job.entry(label.into()).or_default().push(name.clone()),
                    None => assignments.unassigned.push(name.clone()),
                }
            }
        }
        Ok(assignments)
    }

    /// Asks each job for the nodes that make its partitions, several jobs at once.
    async fn configure_all(&self, partitions_by_job: &BTreeMap<String, Vec<String>>) -> Result<Vec<Node>, Error> {
        let mut calls = Vec::new();
        for (label, names) in partitions_by_job {
            for names in command_lines(names) {
                calls.push(self.configure(label, names));
            }
        }
        stream::iter(calls).buffered(self.options.parallel).try_concat().await
    }

    /// Asks one job for the nodes that make `names`.
    async fn configure(&self, label: &str, names: &[String]) -> Result<Vec<Node>, Error> {
        let program = self.options.programs.job(label);
        let program = program.map_err(|fault| Error::Failed(format!("{fault}. It is to make {}", some_of(names))))?;
        let subject = format!("the job {}, asked for the config of {},", quote(label), some_of(names));
        let configs: Configs = self.ask(Command::new(program).arg("config").args(names), &subject).await?;
        let mut nodes = configs.nodes(label);
        for node in &nodes {
            node.check()?;
        }
        let asked: HashSet<&str> = names.iter().map(String::as_str).collect();
        nodes.retain(|node| node.outputs().any(|output| asked.contains(output)));
        if let Some(name) = first_not_made(names, &nodes) {
            return Err(Error::Failed(format!("{subject} gave no config that makes {}", quote(name))));
        }
        Ok(nodes)
    }
}

fn first_not_made<'a>(names: &'a [String], nodes: &[Node]) -> Option<&'a String> {
    let made: HashSet<&str> = nodes.iter().flat_map(Node::outputs).collect();
    names.iter().find(|name| !made.contains(name.as_str()))
}
