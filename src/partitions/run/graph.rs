//! The job graph, which `analyze` hands to `execute`.

use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::partitions::checking::{check_inputs, check_partitions};
use crate::partitions::log::LivePartitions;
use crate::partitions::names::{self, MAX_PARTITIONS, some_of};
use crate::partitions::{Error, event};
use crate::proto::databuild::{JobConfig, JobLabel, PartitionRef};
use hashbrown::HashSet;
use prost::Message;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The event of a job's completion holds about three times its config, and must stay within its own limit.
const MAX_CONFIG_BYTES: u64 = 2 * MIB;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a job graph")]
pub struct JobGraph {
    #[serde(default)]
    pub label: Option<JobLabel>,
    /// The partitions that were requested.
    #[serde(default)]
    pub outputs: Vec<PartitionRef>,
    pub nodes: Vec<Node>,
}

/// One run of a job that is planned.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub job: JobLabel,
    pub config: JobConfig,
    /// Whether the job runs even if another request has built its outputs meanwhile.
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
    /// A node of the job `label` for each config.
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

    pub(super) fn output_names(&self) -> Vec<String> {
        event::names(&self.config.outputs)
    }

    /// When the last of those inputs became available that `live` has.
    pub(super) fn newest_input_in(&self, live: &LivePartitions) -> Option<i64> {
        self.inputs().filter_map(|input| live.get(input)).map(|partition| partition.timestamp).max()
    }

    /// Names the node in a message.
    pub fn describe(&self) -> String {
        format!("the job {} for {}", quote(&self.job.label), some_of(&self.output_names()))
    }

    /// Checks that the node can be run and logged.
    pub fn check(&self) -> Result<(), Error> {
        self.check_fields()
            .map_err(|error| Error::Failed(format!("the config of {} is invalid: {error}", self.describe())))
    }

    fn check_fields(&self) -> Result<(), Error> {
        let config = &self.config;
        names::label(&self.job.label)?;
        check_inputs(config)?;
        check_partitions(&config.outputs)?;

        let invalid = |message: String| Err(Error::Invalid(message));
        let outputs: HashSet<&str> = self.outputs().collect();
        if !(1..=MAX_PARTITIONS).contains(&config.outputs.len()) || outputs.len() < config.outputs.len() {
            return invalid(format!("it must have 1 to {MAX_PARTITIONS} outputs, all different"));
        }
        if config.encoded_len() as u64 > MAX_CONFIG_BYTES {
            return invalid(format!("it is larger than the limit of {}", Size(MAX_CONFIG_BYTES)));
        }
        if let Some(name) = config.env.keys().find(|name| name.is_empty() || name.contains(['=', '\0'])) {
            return invalid(format!("{} cannot be the name of a variable", quote(name)));
        }
        if config.args.iter().chain(config.env.values()).any(|text| text.contains('\0')) {
            return invalid("an argument or a variable has a NUL character".into());
        }
        if let Some(name) = self.replaces.keys().find(|name| !outputs.contains(name.as_str())) {
            return invalid(format!("it replaces {}, which is not among its outputs", quote(name)));
        }
        Ok(())
    }
}

#[cfg(test)]
mod limits {
    use super::*;

    fn is_valid(output_count: usize, argument_bytes: usize) -> bool {
        let outputs = (0..output_count).map(|name| PartitionRef { str: name.to_string() }).collect();
        let config = JobConfig { outputs, args: vec!["a".repeat(argument_bytes)], ..Default::default() };
        Configs { configs: vec![config] }.nodes("job")[0].check().is_ok()
    }

    #[test]
    fn the_outputs_and_the_size_of_a_config() {
        assert_eq!([50_000, 50_001].map(|outputs| is_valid(outputs, 1)), [true, false]);
        // The output takes 5 bytes, and the argument's tag and length 4.
        assert_eq!([0, 1].map(|more| is_valid(1, (2 << 20) - 9 + more)), [true, false]);
    }
}
