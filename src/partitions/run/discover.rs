//! Asking the graph's programs for all that lies upstream of the requested partitions.

use super::graph::{Configs, Node};
use super::{Request, some_of};
use crate::base::text::quote;
use crate::partitions::Error;
use crate::proto::databuild::PartitionRef;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeMap;
use tokio::process::Command;

const MOST_WANTED: usize = 1_000_000;
const LONGEST_CHAIN: usize = 20_000;
/// An eighth of what Linux usually allows.
const ARGUMENT_BYTES: usize = 256 << 10;

pub struct Upstream {
    pub nodes: Vec<Node>,
    /// Those that were asked for, or that a node reads.
    pub wanted: HashSet<String>,
    /// Those of them that no job makes.
    pub sources: Vec<String>,
}

/// As many as fit a command line each.
fn command_lines(mut names: &[String]) -> impl Iterator<Item = &[String]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = names.iter().take_while(|name| {
            bytes += name.len() + 9;
            bytes <= ARGUMENT_BYTES
        });
        let count = fitting.count();
        names.split_off(..count).filter(|part| !part.is_empty())
    })
}

impl Request<'_> {
    pub(super) async fn discover(&self) -> Result<Upstream, Error> {
        let mut found =
            Upstream { nodes: Vec::new(), wanted: self.requested.iter().cloned().collect(), sources: Vec::new() };
        let (mut open, mut makers) = (self.requested.clone(), HashMap::<String, usize>::new());
        for depth in 0.. {
            if open.is_empty() {
                break;
            }
            if depth == LONGEST_CHAIN || found.wanted.len() > MOST_WANTED {
                return Err(Error::Failed(format!(
                    "the graph goes on past {}: the limit is {MOST_WANTED} partitions, in chains of {LONGEST_CHAIN}",
                    some_of(&open)
                )));
            }
            let (jobs, known) = (self.look_up(&open, &mut found.sources).await?, found.nodes.len());
            let calls =
                jobs.iter().flat_map(|(label, names)| command_lines(names).map(|names| self.configure(label, names)));
            let answers: Vec<_> = stream::iter(calls).buffered(self.options.parallel).try_collect().await?;
            for node in answers.into_iter().flatten() {
                let same =
                    |&place: &usize| found.nodes[place].job == node.job && found.nodes[place].config == node.config;
                if !node.outputs().next().and_then(|first| makers.get(first)).is_some_and(same) {
                    makers.extend(node.outputs().map(|output| (output.to_owned(), found.nodes.len())));
                    found.nodes.push(node);
                }
            }
            let inputs = found.nodes[known..].iter().flat_map(Node::inputs).map(str::to_owned);
            open = inputs.filter(|input| found.wanted.insert(input.clone()) && !makers.contains_key(input)).collect();
        }
        found.sources.retain(|name| !makers.contains_key(name));
        Ok(found)
    }

    /// By label, those that a job makes.
    async fn look_up(
        &self,
        names: &[String],
        sources: &mut Vec<String>,
    ) -> Result<BTreeMap<String, Vec<String>>, Error> {
        let missing =
            || Error::Failed("the graph has no lookup program: give --lookup PROGRAM, or --graph-file".into());
        let (program, mut jobs) =
            (self.options.programs.lookup.as_ref().ok_or_else(missing)?, BTreeMap::<_, Vec<_>>::new());
        for names in command_lines(names) {
            let who = format!("the lookup program, asked for {},", some_of(names));
            let answer: BTreeMap<String, Vec<PartitionRef>> = self.ask(Command::new(program).args(names), &who).await?;
            let mut labels = HashMap::new();
            for (label, name) in answer.iter().flat_map(|(label, refs)| refs.iter().map(move |it| (label, &it.str))) {
                if let Some(other) = labels.insert(name, label).filter(|&other| other != label) {
                    let [name, other, label] = [name, other, label].map(|text| quote(text));
                    return Err(Error::Failed(format!("{who} gives {name} to both {other} and {label}")));
                }
            }
            for name in names {
                labels
                    .get(name)
                    .map_or(&mut *sources, |&label| jobs.entry(label.clone()).or_default())
                    .push(name.clone());
            }
        }
        Ok(jobs)
    }

    async fn configure(&self, label: &str, names: &[String]) -> Result<Vec<Node>, Error> {
        let program = self.options.programs.job(label);
        let program = program.map_err(|why| Error::Failed(format!("{why}. It is to make {}", some_of(names))))?;
        let who = format!("the job {}, asked for the config of {},", quote(label), some_of(names));
        let mut nodes = self.ask::<Configs>(Command::new(program).arg("config").args(names), &who).await?.nodes(label);
        nodes.iter().try_for_each(Node::check)?;
        let asked: HashSet<_> = names.iter().map(String::as_str).collect();
        nodes.retain(|node| node.outputs().any(|output| asked.contains(output)));
        let covered: HashSet<_> = nodes.iter().flat_map(Node::outputs).collect();
        if let Some(name) = names.iter().find(|name| !covered.contains(name.as_str())) {
            return Err(Error::Failed(format!("{who} gave no config that makes {}", quote(name))));
        }
        drop(covered);
        Ok(nodes)
    }
}
