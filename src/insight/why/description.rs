//! An action apart from its inputs, and how two differ.

use super::notes::{Key, key};
use crate::base::redaction::{Redactor, is_secret_name};
use crate::history::label_within;
use crate::proto::{execution_log, reapi};
use crate::storage::log::Stored;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// Of a list in one sentence.
const MOST_NAMED: usize = 6;

/// This is stored: a change to it needs one to schema.sql.
#[derive(Default, Serialize, Deserialize)]
pub struct Description {
    /// Without secrets. The hash is of them as they were.
    arguments: (Vec<String>, Key),
    /// Values may be secrets, so only their hashes are kept.
    variables: BTreeMap<String, Key>,
    platform: BTreeMap<String, String>,
    pub outputs: BTreeSet<String>,
    /// The rest is unknown for one from an execution log.
    pub is_cacheable: Option<bool>,
    pub input_root: Option<String>,
    others: BTreeMap<String, String>,
}

impl Stored for Description {
    const VERSION: u8 = 1;
}

pub fn named<'a>(items: impl ExactSizeIterator<Item = &'a str>) -> String {
    let count = items.len();
    let shown: Vec<_> = items.take(MOST_NAMED).map(|item| format!("`{}`", label_within(item, 300))).collect();
    shown.join(", ") + &if count > MOST_NAMED { format!(" and {} more", count - MOST_NAMED) } else { String::new() }
}

/// "argument `a` was" or "arguments `a`, `b` were", unless there are none.
pub fn sentence(noun: &str, items: &[&str], verb: &str) -> Option<String> {
    let (plural, was) = if items.len() == 1 { ("", "was") } else { ("s", "were") };
    let verb = if verb == "changed" { verb.into() } else { format!("{was} {verb}") };
    (!items.is_empty()).then(|| format!("the {noun}{plural} {} {verb}", named(items.iter().copied())))
}

/// The names that have changed, are new and are gone.
pub fn compare<'a, V: PartialEq>(old: &'a BTreeMap<String, V>, new: &'a BTreeMap<String, V>) -> [Vec<&'a str>; 3] {
    let only_in = |a: &'a BTreeMap<_, _>, b: &BTreeMap<_, _>| {
        a.keys().filter(|name| !b.contains_key(*name)).map(String::as_str).collect()
    };
    let changed = new.iter().filter(|(name, value)| old.get(*name).is_some_and(|before| before != *value));
    [changed.map(|(name, _)| name.as_str()).collect(), only_in(new, old), only_in(old, new)]
}

pub fn sentences(noun: &str, differences: &[Vec<&str>; 3]) -> impl Iterator<Item = String> {
    differences.iter().zip(["changed", "added", "removed"]).filter_map(move |(names, verb)| sentence(noun, names, verb))
}

/// Those of `these` that `others` has no counterpart for.
fn surplus<'a>(these: &'a [String], others: &[String]) -> Vec<&'a str> {
    let mut counts = HashMap::<_, usize>::new();
    others.iter().for_each(|argument| *counts.entry(argument.as_str()).or_default() += 1);
    let is_surplus = |argument: &&String| {
        counts.get_mut(argument.as_str()).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
    };
    these.iter().filter(is_surplus).map(String::as_str).collect()
}

impl Description {
    fn new<'a>(
        arguments: &[String],
        variables: impl Iterator<Item = (&'a String, &'a String)>,
        platform: impl Iterator<Item = (&'a String, &'a String)>,
    ) -> Self {
        let hidden = |value: &String| const_hex::encode(&key([value.as_bytes()])[..2]);
        let property = |(name, value): (&String, &String)| {
            (name.clone(), if is_secret_name(name) { format!("<secret {}>", hidden(value)) } else { value.clone() })
        };
        Self {
            arguments: (Redactor::default().arguments(arguments), key(arguments.iter().map(String::as_bytes))),
            variables: variables.map(|(name, value)| (name.clone(), key([value.as_bytes()]))).collect(),
            platform: platform.map(property).collect(),
            ..Self::default()
        }
    }

    pub fn of_action(action: &reapi::Action, command: &reapi::Command) -> Self {
        let platform = [&action.platform, &command.platform].into_iter().flatten().flat_map(|it| &it.properties);
        let variables = command.environment_variables.iter().map(|it| (&it.name, &it.value));
        let outputs = [&command.output_paths, &command.output_files, &command.output_directories].into_iter().flatten();
        let base = if command.working_directory.is_empty() {
            String::new()
        } else {
            format!("{}/", command.working_directory)
        };
        let others = [
            ("working directory", command.working_directory.clone()),
            ("timeout", action.timeout.map(|time| format!("{time:?}")).unwrap_or_default()),
            ("salt", const_hex::encode(key([&action.salt[..]]))),
        ];
        Self {
            outputs: outputs.map(|path| format!("{base}{path}")).collect(),
            is_cacheable: Some(!action.do_not_cache),
            input_root: Some(action.input_root_digest.clone().unwrap_or_default().hash),
            others: others.into_iter().map(|(name, value)| (name.into(), value)).collect(),
            ..Self::new(&command.arguments, variables, platform.map(|it| (&it.name, &it.value)))
        }
    }

    pub fn of_spawn(spawn: &execution_log::exec_log_entry::Spawn, outputs: BTreeSet<String>) -> Self {
        let platform = spawn.platform.iter().flat_map(|it| &it.properties).map(|it| (&it.name, &it.value));
        Self { outputs, ..Self::new(&spawn.args, spawn.env_vars.iter().map(|it| (&it.name, &it.value)), platform) }
    }

    /// People know a compilation by its object, not by its list of dependencies.
    pub fn first_output(&self) -> &str {
        self.outputs.iter().min_by_key(|path| path.ends_with(".d")).map_or("", String::as_str)
    }

    pub fn differences_from(&self, old: &Self) -> Vec<String> {
        let mut reasons = self.argument_differences(old);
        reasons.extend(sentences("environment variable", &compare(&old.variables, &self.variables)));
        let [changed, added, removed] = compare(&old.platform, &self.platform);
        reasons.extend(changed.into_iter().take(MOST_NAMED).map(|name| {
            let [name, before, now] =
                [name, &old.platform[name], &self.platform[name]].map(|it| named([it].into_iter()));
            format!("the platform property {name} changed from {before} to {now}")
        }));
        reasons.extend(
            sentences("platform property", &[Vec::new(), added, removed])
                .map(|it| it.replace("propertys", "properties")),
        );
        reasons.extend(compare(&old.others, &self.others)[0].iter().map(|name| format!("the {name} changed")));
        // A log names other outputs of a test than its Command does.
        if reasons.is_empty() && self.input_root.is_some() == old.input_root.is_some() {
            let [added, removed] =
                [(self, old), (old, self)].map(|(a, b)| a.outputs.difference(&b.outputs).map(String::as_str).collect());
            reasons.extend(sentences("output", &[Vec::new(), added, removed]));
        }
        reasons
    }

    fn argument_differences(&self, old: &Self) -> Vec<String> {
        let ((new, new_hash), (old, old_hash)) = (&self.arguments, &old.arguments);
        match (&surplus(old, new)[..], &surplus(new, old)[..]) {
            _ if new_hash == old_hash => Vec::new(),
            ([], []) if new == old => vec!["a secret in the arguments changed".into()],
            ([], []) => vec!["the order of the arguments changed".into()],
            ([before], [now]) => {
                let [before, now] = differing_parts(before, now).map(|it| named([it.as_str()].into_iter()));
                vec![format!("the argument {before} became {now}")]
            }
            (removed, added) => sentences("argument", &[Vec::new(), added.into(), removed.into()]).collect(),
        }
    }
}

/// Of long arguments, such as scripts, only what lies around the difference.
fn differing_parts(old: &str, new: &str) -> [String; 2] {
    const CONTEXT: usize = 30;
    let start = old.bytes().zip(new.bytes()).take_while(|(a, b)| a == b).count();
    let end = old.bytes().skip(start).rev().zip(new.bytes().skip(start).rev()).take_while(|(a, b)| a == b).count();
    [old, new].map(|text| {
        if text.len() <= 4 * CONTEXT {
            return text.into();
        }
        let (from, to) = (
            text.floor_char_boundary(start.saturating_sub(CONTEXT)),
            text.ceil_char_boundary(text.len() - end + CONTEXT),
        );
        format!("{}{}{}", if from > 0 { "…" } else { "" }, &text[from..to], if to < text.len() { "…" } else { "" })
    })
}
