//! Puts the differences between two actions into sentences.

use crate::history::label_within;
use std::collections::BTreeMap;

/// How many items of a list one sentence names. It gives the count of the rest.
pub const MAX_NAMED: usize = 6;
const MAX_NAME_BYTES: usize = 300;

#[derive(Clone, Copy)]
pub struct Noun {
    pub singular: &'static str,
    pub plural: &'static str,
}

/// The names of the items that differ between two collections.
#[derive(Default)]
pub struct Changes<'a> {
    pub changed: Vec<&'a str>,
    pub added: Vec<&'a str>,
    pub removed: Vec<&'a str>,
}

impl<'a> Changes<'a> {
    pub fn between<V: PartialEq>(old: &'a BTreeMap<String, V>, new: &'a BTreeMap<String, V>) -> Self {
        let mut changes = Self::default();
        for (name, value) in new {
            match old.get(name) {
                None => changes.added.push(name),
                Some(old_value) if old_value != value => changes.changed.push(name),
                Some(_) => {}
            }
        }
        changes.removed = old.keys().filter(|name| !new.contains_key(*name)).map(String::as_str).collect();
        changes
    }

    /// One sentence for each kind of change that there is, such as "the arguments `a`, `b` were added".
    pub fn sentences(&self, noun: Noun) -> Vec<String> {
        let kinds = [
            (&self.changed, "changed", "changed"),
            (&self.added, "was added", "were added"),
            (&self.removed, "was removed", "were removed"),
        ];
        let mut sentences = Vec::new();
        for (names, singular_verb, plural_verb) in kinds {
            match names.as_slice() {
                [] => {}
                [name] => sentences.push(format!("the {} {} {singular_verb}", noun.singular, code(name))),
                names => sentences.push(format!("the {} {} {plural_verb}", noun.plural, list(names))),
            }
        }
        sentences
    }
}

/// A user's text in backticks, shortened if it is long.
pub fn code(text: &str) -> String {
    format!("`{}`", label_within(text, MAX_NAME_BYTES))
}

fn list(names: &[&str]) -> String {
    let shown: Vec<String> = names.iter().take(MAX_NAMED).map(|name| code(name)).collect();
    let shown = shown.join(", ");
    if names.len() > MAX_NAMED { format!("{shown} and {} more", names.len() - MAX_NAMED) } else { shown }
}

/// Says that one argument became another. Of a long one, such as a script, it shows what lies around the difference.
pub fn replaced_argument(old: &str, new: &str) -> String {
    let common_prefix = common_length(old.bytes(), new.bytes());
    let common_suffix = common_length(old.bytes().skip(common_prefix).rev(), new.bytes().skip(common_prefix).rev());
    let shown = |text| code(&around_difference(text, common_prefix, common_suffix));
    format!("the argument {} became {}", shown(old), shown(new))
}

fn common_length(left: impl Iterator<Item = u8>, right: impl Iterator<Item = u8>) -> usize {
    left.zip(right).take_while(|(left, right)| left == right).count()
}

/// Cuts most of the common prefix and suffix, whose lengths are given, off a long text.
fn around_difference(text: &str, common_prefix: usize, common_suffix: usize) -> String {
    const CONTEXT_BYTES: usize = 30;
    if text.len() <= 4 * CONTEXT_BYTES {
        return text.into();
    }
    let start = text.floor_char_boundary(common_prefix.saturating_sub(CONTEXT_BYTES));
    let end = text.ceil_char_boundary(text.len() - common_suffix + CONTEXT_BYTES);
    let before = if start > 0 { "…" } else { "" };
    let after = if end < text.len() { "…" } else { "" };
    format!("{before}{}{after}", &text[start..end])
}
