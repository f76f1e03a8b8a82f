//! A build's command lines, metadata, metrics and uploaded files.

use super::build_events::Section;
use super::{Build, Error, Insight};
use crate::cache::Digest;
use rusqlite::Connection;

const MAX_DETAILS: i64 = 500;

const QUERY: &str = "
    SELECT section, name, value FROM invocation_details WHERE invocation_id = ? AND value != ''
    ORDER BY rowid LIMIT ?";

/// Each list from the build events is in the order in which they told it.
#[derive(Default)]
pub struct BuildDetails {
    /// The instances that the build used, but for the default one, which has no name.
    pub instances: Vec<String>,
    /// Command lines without their secrets, and Bazel's text on the critical path.
    pub commands: Vec<NamedValue>,
    /// Bazel's version, the workspace's status and the build's metadata.
    pub metadata: Vec<NamedValue>,
    pub metrics: Vec<NamedValue>,
    /// Files that the client uploaded, such as its profile.
    pub files: Vec<NamedValue<Digest>>,
}

pub struct NamedValue<T = String> {
    pub name: String,
    pub value: T,
}

impl Insight {
    pub async fn details(&self, build: &Build) -> Result<BuildDetails, Error> {
        let id = build.id.clone();
        let mut details = self.read_sql(move |connection| read_details(connection, &id)).await?;
        details.instances = self.instances(build).await?;
        details.instances.retain(|name| !name.is_empty());
        Ok(details)
    }
}

fn read_details(connection: &Connection, id: &str) -> rusqlite::Result<BuildDetails> {
    let mut details = BuildDetails::default();
    let mut statement = connection.prepare(QUERY)?;
    let mut rows = statement.query((id, MAX_DETAILS))?;
    while let Some(row) = rows.next()? {
        let section: String = row.get("section")?;
        let name: String = row.get("name")?;
        let value: String = row.get("value")?;
        if section == Section::Command.name() {
            details.commands.push(NamedValue { name, value });
        } else if section == Section::Metadata.name() {
            details.metadata.push(NamedValue { name, value });
        } else if section == Section::Metric.name() {
            details.metrics.push(NamedValue { name, value });
        } else if section == Section::File.name()
            && let Ok(digest) = value.parse()
        {
            details.files.push(NamedValue { name, value: digest });
        }
    }
    Ok(details)
}
