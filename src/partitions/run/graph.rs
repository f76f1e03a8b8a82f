//! The job graph, which `analyze` hands to `execute`.

use super::some_of;
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::partitions::names::{self, MOST_PARTITIONS};
use crate::partitions::{Error, event};
use crate::proto::buildyard::LivePartition;
use crate::proto::databuild::{JobConfig, JobLabel, PartitionRef};
use hashbrown::{HashMap, HashSet};
use prost::Message;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The event of a job's completion holds about three times its config.
const LARGEST_CONFIG: u64 = 2 * MIB;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a job graph")]
pub struct JobGraph {
    #[serde(default)]
    pub label: Option<JobLabel>,
    #[serde(default)]
    pub outputs: Vec<PartitionRef>,
    pub nodes: Vec<Node>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub job: JobLabel,
    pub config: JobConfig,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub force: bool,
    /// For each stale output, the id of the event that made it available, if any did.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub replaces: BTreeMap<String, Option<String>>,
    /// When the last of its inputs had become available, as the plan found them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newest_input: Option<i64>,
}

/// What a job prints for `config`.
#[derive(Deserialize)]
#[serde(expecting = "{\"configs\": [...]}")]
pub struct Configs {
    configs: Vec<JobConfig>,
}

impl Configs {
    pub fn nodes(self, label: &str) -> Vec<Node> {
        let node = |config| Node {
            job: JobLabel { label: label.into() },
            config,
            force: false,
            replaces: BTreeMap::new(),
            newest_input: None,
        };
        self.configs.into_iter().map(node).collect()
    }
}

impl Node {
    pub fn outputs(&self) -> impl Iterator<Item = &str> {
        self.config.outputs.iter().map(|output| output.str.as_str())
    }

    pub fn inputs(&self) -> impl Iterator<Item = &str> {
        self.config.inputs.iter().map(|input| event::name(&input.partition_ref))
    }

    pub(super) fn newest_input_in(&self, live: &HashMap<String, LivePartition>) -> Option<i64> {
        self.inputs().filter_map(|input| live.get(input)).map(|it| it.timestamp).max()
    }

    pub fn describe(&self) -> String {
        format!("the job {} for {}", quote(&self.job.label), some_of(&event::names(&self.config.outputs)))
    }

    pub fn check(&self) -> Result<(), Error> {
        let (config, wrong) = (&self.config, |why: String| Err(Error::Invalid(why)));
        let check = || {
            names::label(&self.job.label)?;
            event::check_inputs(config)?;
            self.outputs().try_for_each(|name| names::partition(name).map(drop))?;
            let outputs: HashSet<_> = self.outputs().collect();
            if !(1..=MOST_PARTITIONS).contains(&config.outputs.len()) || outputs.len() < config.outputs.len() {
                return wrong(format!("it must have 1 to {MOST_PARTITIONS} outputs, all different"));
            }
            if config.encoded_len() as u64 > LARGEST_CONFIG {
                return wrong(format!("it is larger than the limit of {}", Size(LARGEST_CONFIG)));
            }
            if let Some(name) = config.env.keys().find(|name| name.is_empty() || name.contains(['=', '\0'])) {
                return wrong(format!("{} cannot be the name of a variable", quote(name)));
            }
            if config.args.iter().chain(config.env.values()).any(|text| text.contains('\0')) {
                return wrong("an argument or a variable has a NUL character".into());
            }
            match self.replaces.keys().find(|name| !outputs.contains(name.as_str())) {
                Some(name) => wrong(format!("it replaces {}, which is not among its outputs", quote(name))),
                None => Ok(()),
            }
        };
        check().map_err(|error| Error::Failed(format!("the config of {} is invalid: {error}", self.describe())))
    }
}

/// Which nodes need which.
pub struct Edges {
    pub dependents: Vec<Vec<usize>>,
    /// For each node, how often it stands in `dependents`.
    pub needs: Vec<usize>,
    /// All nodes, each behind those that it needs.
    pub order: Vec<usize>,
}

impl Edges {
    pub fn of(nodes: &[Node]) -> Result<Self, Error> {
        let mut makers = HashMap::new();
        for (place, node) in nodes.iter().enumerate() {
            for output in node.outputs() {
                if let Some(other) = makers.insert(output, place) {
                    let (first, second) = (nodes[other].describe(), node.describe());
                    return Err(Error::Failed(format!("both {first} and {second} make {}", quote(output))));
                }
            }
        }
        let (mut dependents, mut needs) = (vec![Vec::new(); nodes.len()], vec![0; nodes.len()]);
        for (place, node) in nodes.iter().enumerate() {
            for &maker in node.inputs().filter_map(|input| makers.get(input)) {
                dependents[maker].push(place);
                needs[place] += 1;
            }
        }
        let (mut left, mut next) = (needs.clone(), 0);
        let mut order: Vec<_> = (0..nodes.len()).filter(|&place| left[place] == 0).collect();
        while let Some(&done) = order.get(next) {
            for &dependent in &dependents[done] {
                left[dependent] -= 1;
                order.extend((left[dependent] == 0).then_some(dependent));
            }
            next += 1;
        }
        match left.iter().position(|&count| count > 0) {
            None => Ok(Self { dependents, needs, order }),
            Some(stuck) => Err(cycle(stuck, |place| {
                nodes[place]
                    .inputs()
                    .find_map(|input| Some((input, *makers.get(input).filter(|&&maker| left[maker] > 0)?)))
            })),
        }
    }
}

/// `step` gives an input of a node that is stuck, with its maker, which is stuck too.
fn cycle<'a>(mut place: usize, step: impl Fn(usize) -> Option<(&'a str, usize)>) -> Error {
    const SHOWN: usize = 12;
    let (mut path, mut seen) = (Vec::new(), HashMap::new());
    while !seen.contains_key(&place)
        && let Some((input, maker)) = step(place)
    {
        seen.insert(place, path.len());
        path.push(quote(input));
        place = maker;
    }
    let path = &path[seen.get(&place).copied().unwrap_or(0)..];
    let ellipsis = (path.len() > SHOWN).then(|| "...".to_owned());
    let shown: Vec<_> = path.iter().take(SHOWN).chain(&ellipsis).chain(path.first()).map(String::as_str).collect();
    Error::Failed(format!("the partitions form a cycle: {}", shown.join(" needs ")))
}

#[cfg(test)]
mod limits {
    use super::*;

    fn is_valid(outputs: usize, argument: usize) -> bool {
        let outputs = (0..outputs).map(|name| PartitionRef { str: name.to_string() }).collect();
        let config = JobConfig { outputs, args: vec!["a".repeat(argument)], ..Default::default() };
        Configs { configs: vec![config] }.nodes("job")[0].check().is_ok()
    }

    #[test]
    fn the_outputs_and_the_size_of_a_config() {
        assert_eq!([50_000, 50_001].map(|outputs| is_valid(outputs, 1)), [true, false]);
        // The output takes 5 bytes, and the argument's tag and length 4.
        assert_eq!([0, 1].map(|more| is_valid(1, (2 << 20) - 9 + more)), [true, false]);
    }
}
