//! An action apart from its inputs, and how two such descriptions differ.

use super::key::{Key, key};
use super::wording::{self, Changes, MAX_NAMED, Noun, code};
use crate::base::redaction::{Redactor, is_secret_name};
use crate::proto::{execution_log, reapi};
use crate::storage::log::Stored;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashMap};

const ARGUMENT: Noun = Noun { singular: "argument", plural: "arguments" };
const VARIABLE: Noun = Noun { singular: "environment variable", plural: "environment variables" };
const PROPERTY: Noun = Noun { singular: "platform property", plural: "platform properties" };
const OUTPUT: Noun = Noun { singular: "output", plural: "outputs" };

/// What an action is, apart from its inputs.
#[derive(Default, Serialize, Deserialize)]
pub struct Description {
    arguments: Arguments,
    /// The hash of each variable's value, since the values may be secrets.
    variables: BTreeMap<String, Key>,
    platform: BTreeMap<String, String>,
    pub outputs: BTreeSet<String>,
    /// This field and those after it are unknown for an action from an execution log.
    pub is_cacheable: Option<bool>,
    pub input_root: Option<String>,
    /// The remaining fields that count in an action's digest, by the words for them.
    others: BTreeMap<String, String>,
}

impl Stored for Description {
    const VERSION: u8 = 1;
}

#[derive(Default, Serialize, Deserialize)]
struct Arguments {
    /// The arguments without their secrets.
    redacted: Vec<String>,
    /// The hash of the arguments as they were.
    hash: Key,
}

/// A platform property's value as it may be kept. That of a secret is just enough of a hash to show a change.
fn keepable_property(name: &str, value: &str) -> String {
    if is_secret_name(name) {
        format!("<secret {}>", const_hex::encode(&key([value.as_bytes()])[..2]))
    } else {
        value.into()
    }
}

impl Description {
    /// Describes what a Command and a spawn of an execution log both tell. The iterators give names with values.
    fn of_command_line<'a>(
        arguments: &[String],
        variables: impl Iterator<Item = (&'a String, &'a String)>,
        platform: impl Iterator<Item = (&'a String, &'a String)>,
    ) -> Self {
        Self {
            arguments: Arguments {
                redacted: Redactor::default().arguments(arguments),
                hash: key(arguments.iter().map(String::as_bytes)),
            },
            variables: variables.map(|(name, value)| (name.clone(), key([value.as_bytes()]))).collect(),
            platform: platform.map(|(name, value)| (name.clone(), keepable_property(name, value))).collect(),
            ..Self::default()
        }
    }

    pub fn of_action(action: &reapi::Action, command: &reapi::Command) -> Self {
        let variables = command.environment_variables.iter().map(|variable| (&variable.name, &variable.value));
        let platforms = action.platform.iter().chain(&command.platform);
        let properties = platforms.flat_map(|platform| &platform.properties);
        let platform = properties.map(|property| (&property.name, &property.value));

        let directory = &command.working_directory;
        let outputs = command.output_paths.iter().chain(&command.output_files).chain(&command.output_directories);
        let from_root = |path: &String| if directory.is_empty() { path.clone() } else { format!("{directory}/{path}") };
        let others = BTreeMap::from([
            ("working directory".into(), directory.clone()),
            ("timeout".into(), action.timeout.map(|timeout| format!("{timeout:?}")).unwrap_or_default()),
            ("salt".into(), const_hex::encode(key([&action.salt[..]]))),
        ]);
        Self {
            outputs: outputs.map(from_root).collect(),
            is_cacheable: Some(!action.do_not_cache),
            input_root: Some(action.input_root_digest.clone().unwrap_or_default().hash),
            others,
            ..Self::of_command_line(&command.arguments, variables, platform)
        }
    }

    pub fn of_spawn(spawn: &execution_log::exec_log_entry::Spawn, outputs: BTreeSet<String>) -> Self {
        let variables = spawn.env_vars.iter().map(|variable| (&variable.name, &variable.value));
        let properties = spawn.platform.iter().flat_map(|platform| &platform.properties);
        let platform = properties.map(|property| (&property.name, &property.value));
        Self { outputs, ..Self::of_command_line(&spawn.args, variables, platform) }
    }

    /// The output that stands for the action, or nothing. People know a compilation by its object, so a list of
    /// dependencies comes last.
    pub fn first_output(&self) -> &str {
        self.outputs.iter().min_by_key(|path| path.ends_with(".d")).map_or("", String::as_str)
    }

    /// A sentence for each way in which this action differs from `old`.
    pub fn differences_from(&self, old: &Self) -> Vec<String> {
        let mut reasons = self.arguments.differences_from(&old.arguments);
        reasons.extend(Changes::between(&old.variables, &self.variables).sentences(VARIABLE));
        reasons.extend(self.platform_differences_from(old));
        for name in Changes::between(&old.others, &self.others).changed {
            reasons.push(format!("the {name} changed"));
        }
        // An execution log names other outputs of a test than its Command does.
        let has_same_source = self.input_root.is_some() == old.input_root.is_some();
        if reasons.is_empty() && has_same_source {
            let added = self.outputs.difference(&old.outputs).map(String::as_str).collect();
            let removed = old.outputs.difference(&self.outputs).map(String::as_str).collect();
            reasons.extend(Changes { changed: Vec::new(), added, removed }.sentences(OUTPUT));
        }
        reasons
    }

    fn platform_differences_from(&self, old: &Self) -> Vec<String> {
        let Changes { changed, added, removed } = Changes::between(&old.platform, &self.platform);
        let mut reasons = Vec::new();
        for name in changed.into_iter().take(MAX_NAMED) {
            let before = code(&old.platform[name]);
            let now = code(&self.platform[name]);
            reasons.push(format!("the platform property {} changed from {before} to {now}", code(name)));
        }
        reasons.extend(Changes { changed: Vec::new(), added, removed }.sentences(PROPERTY));
        reasons
    }
}

impl Arguments {
    fn differences_from(&self, old: &Self) -> Vec<String> {
        if self.hash == old.hash {
            return Vec::new();
        }
        let removed = unmatched(&old.redacted, &self.redacted);
        let added = unmatched(&self.redacted, &old.redacted);
        match (removed.as_slice(), added.as_slice()) {
            ([], []) if self.redacted == old.redacted => vec!["a secret in the arguments changed".into()],
            ([], []) => vec!["the order of the arguments changed".into()],
            ([before], [now]) => vec![wording::replaced_argument(before, now)],
            _ => Changes { changed: Vec::new(), added, removed }.sentences(ARGUMENT),
        }
    }
}

/// Those of `arguments` that have no counterpart in `others`. Each of `others` is the counterpart of one at most.
fn unmatched<'a>(arguments: &'a [String], others: &[String]) -> Vec<&'a str> {
    let mut counterparts = HashMap::<&str, usize>::new();
    for other in others {
        *counterparts.entry(other).or_default() += 1;
    }
    let mut unmatched = Vec::new();
    for argument in arguments {
        match counterparts.get_mut(argument.as_str()) {
            Some(left) if *left > 0 => *left -= 1,
            _ => unmatched.push(argument.as_str()),
        }
    }
    unmatched
}
