//! Checks the names of graphs, partitions and jobs. No name has a NUL, so that a NUL can end it in a key.

use super::Error;
use crate::base::text::quote;
use uuid::Uuid;

/// How many partitions one call may name.
pub const MAX_PARTITIONS: usize = 50_000;
const MAX_PARTITION_BYTES: usize = 1024;
const MAX_LABEL_BYTES: usize = 1024;
const MAX_GRAPH_BYTES: usize = 200;

/// Returns `name` if it is valid. `what` is the subject of the error's message.
fn checked<'a>(what: &str, name: &'a str, max_bytes: usize) -> Result<&'a str, Error> {
    if name.is_empty() {
        return Err(Error::Invalid(format!("{what} is missing or empty")));
    }
    let invalid = |fault: &str| Error::Invalid(format!("{what}, {}, {fault}", quote(name)));
    if name.len() > max_bytes {
        return Err(invalid(&format!("has {} bytes; the limit is {max_bytes}", name.len())));
    }
    if name.contains(char::is_control) {
        return Err(invalid("has a control character"));
    }
    Ok(name)
}

/// Checks a partition's name.
pub fn partition(name: &str) -> Result<&str, Error> {
    checked("a partition's name", name, MAX_PARTITION_BYTES)
}

/// Checks the partitions that one call names.
pub fn partitions(names: &[String]) -> Result<(), Error> {
    if names.len() > MAX_PARTITIONS {
        return Err(Error::Invalid(format!("it names {} partitions; the limit is {MAX_PARTITIONS}", names.len())));
    }
    for name in names {
        partition(name)?;
    }
    Ok(())
}

/// Checks a job's label.
pub fn label(name: &str) -> Result<&str, Error> {
    checked("a job's label", name, MAX_LABEL_BYTES)
}

/// Parses an id. `field` is the subject of the error's message.
pub fn uuid(field: &str, text: &str) -> Result<Uuid, Error> {
    text.parse().map_err(|_| Error::Invalid(format!("{field} must be a UUID, not {}", quote(text))))
}

/// Names a few of the partitions in a message, and counts the rest.
pub fn some_of(names: &[String]) -> String {
    const MAX_SHOWN: usize = 3;
    let shown: Vec<String> = names.iter().take(MAX_SHOWN).map(|name| quote(name)).collect();
    let shown = shown.join(", ");
    if names.len() > MAX_SHOWN { format!("{shown} and {} more", names.len() - MAX_SHOWN) } else { shown }
}

/// The checked name of a graph.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Graph(pub(super) String);

impl Graph {
    /// Parses the name in a call, where the empty name means the default graph.
    pub fn parse(name: &str) -> Result<Self, Error> {
        if name.is_empty() { Ok(Self::default()) } else { Self::named(name) }
    }

    /// Parses a name that a user wrote. An empty one is refused, since it is likely a variable that was not set.
    pub fn named(name: &str) -> Result<Self, Error> {
        Ok(Self(checked("a graph's name", name, MAX_GRAPH_BYTES)?.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Graph {
    fn default() -> Self {
        Self("default".into())
    }
}

#[cfg(test)]
mod limits {
    use super::*;

    #[test]
    fn a_graphs_name_and_the_partitions_of_a_call() {
        assert_eq!([200, 201].map(|length| Graph::named(&"g".repeat(length)).is_ok()), [true, false]);
        assert_eq!([50_000, 50_001].map(|count| partitions(&vec!["a".into(); count]).is_ok()), [true, false]);
    }
}
