//! A build's targets, as its build events reported them.

use super::{Build, Error, Insight, Paged, Window, rows};
use rusqlite::{Row, named_params};

const QUERY: &str = "
    SELECT label, kind, status, message FROM invocation_targets
    WHERE invocation_id = :id AND instr(label, :label_part)
    ORDER BY coalesce(status, 'built') IN ('built', 'passed', 'skipped'), label
    LIMIT :limit OFFSET :offset";

pub struct Target {
    pub label: String,
    /// The rule's name, such as "cc_library".
    pub kind: Option<String>,
    /// "built", "failed", "skipped", or Bazel's overall status of a test. `None` if the target was only analysed.
    pub status: Option<String>,
    /// Why the target failed or was skipped.
    pub message: Option<String>,
}

impl Target {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            label: row.get("label")?,
            kind: row.get("kind")?,
            status: row.get("status")?,
            message: row.get("message")?,
        })
    }
}

impl Insight {
    /// The targets whose label contains `label_part`: first those that went wrong, then the rest, each by label.
    pub async fn targets(&self, build: &Build, label_part: &str, window: Window) -> Result<Paged<Target>, Error> {
        let id = build.id.clone();
        let label_part = label_part.to_owned();
        self.read_sql(move |connection| {
            let parameters = named_params! { ":id": id, ":label_part": label_part };
            rows::paged(connection, QUERY, parameters, window, Target::from_row)
        })
        .await
    }
}
