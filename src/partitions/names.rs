//! The names of graphs, partitions and jobs. None has a NUL, so that one can end it in a key.

use super::Error;
use crate::base::text::quote;
use uuid::Uuid;

/// Partitions that one call may name.
pub const MOST_PARTITIONS: usize = 50_000;

fn checked<'a>(what: &str, name: &'a str, longest: usize) -> Result<&'a str, Error> {
    let why = match name.len() {
        0 => return Err(Error::Invalid(format!("{what} is missing or empty"))),
        length if length > longest => format!("has {length} bytes; the limit is {longest}"),
        _ if name.contains(char::is_control) => "has a control character".into(),
        _ => return Ok(name),
    };
    Err(Error::Invalid(format!("{what}, {}, {why}", quote(name))))
}

pub fn partition(name: &str) -> Result<&str, Error> {
    checked("a partition's name", name, 1024)
}

pub fn partitions(names: &[String]) -> Result<(), Error> {
    if names.len() > MOST_PARTITIONS {
        return Err(Error::Invalid(format!("it names {} partitions; the limit is {MOST_PARTITIONS}", names.len())));
    }
    names.iter().try_for_each(|name| partition(name).map(drop))
}

pub fn label(name: &str) -> Result<&str, Error> {
    checked("a job's label", name, 1024)
}

pub fn uuid(field: &str, text: &str) -> Result<Uuid, Error> {
    text.parse().map_err(|_| Error::Invalid(format!("{field} must be a UUID, not {}", quote(text))))
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Graph(pub(super) String);

impl Graph {
    /// The empty name is the default.
    pub fn parse(name: &str) -> Result<Self, Error> {
        if name.is_empty() { Ok(Self::default()) } else { Self::named(name) }
    }

    /// For what a user wrote, where an empty name is more likely a variable that was not set.
    pub fn named(name: &str) -> Result<Self, Error> {
        Ok(Self(checked("a graph's name", name, 200)?.into()))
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
