//! The actions that were executed remotely for a build.

use super::{Build, Error, Insight, Paged, Window, rows};
use rusqlite::{Row, named_params};

/// The inner query sorts by columns of the index alone. Only the rows in the window are then read from the table.
const QUERY: &str = "
    SELECT id, target, mnemonic, worker, cached, status, exit_code,
        queued_seconds, duration_seconds, cpu_seconds, peak_memory_bytes
    FROM (
        SELECT sequence, exit_code IS 0 AND status = 'OK' AS has_succeeded, duration_seconds AS seconds FROM actions
        WHERE invocation_id = :id AND :target IN ('', target)
        ORDER BY has_succeeded, seconds DESC, sequence
        LIMIT :limit OFFSET :offset
    )
    JOIN actions USING (sequence)
    ORDER BY has_succeeded, seconds DESC, sequence";

/// One completed execution. What its client or worker did not report is `None`.
pub struct Execution {
    pub id: String,
    pub target: Option<String>,
    pub mnemonic: Option<String>,
    pub worker: Option<String>,
    pub outcome: ExecutionOutcome,
    pub queued_seconds: Option<f64>,
    pub duration_seconds: Option<f64>,
    pub cpu_seconds: Option<f64>,
    pub peak_memory_bytes: Option<u64>,
}

pub enum ExecutionOutcome {
    /// The request was answered from a cache.
    Cached,
    Succeeded,
    /// The command's exit code was not 0.
    Failed,
    /// The execution ended with the gRPC code of this name, such as DEADLINE_EXCEEDED.
    Error(String),
}

impl ExecutionOutcome {
    pub fn name(&self) -> &str {
        match self {
            Self::Cached => "cached",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Error(code) => code,
        }
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let is_cached: bool = row.get("cached")?;
        let code: String = row.get("status")?;
        let exit_code: Option<i64> = row.get("exit_code")?;
        Ok(if is_cached {
            Self::Cached
        } else if code != "OK" {
            Self::Error(code)
        } else if exit_code == Some(0) {
            Self::Succeeded
        } else {
            Self::Failed
        })
    }
}

impl Execution {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            target: row.get("target")?,
            mnemonic: row.get("mnemonic")?,
            worker: row.get("worker")?,
            outcome: ExecutionOutcome::from_row(row)?,
            queued_seconds: row.get("queued_seconds")?,
            duration_seconds: row.get("duration_seconds")?,
            cpu_seconds: row.get("cpu_seconds")?,
            peak_memory_bytes: row.get::<_, Option<i64>>("peak_memory_bytes")?.map(|bytes| bytes as u64),
        })
    }
}

impl Insight {
    /// The executions of `target`, or of all targets if that is empty: first those that went wrong, then the rest, each
    /// with the slowest first.
    pub async fn executions(&self, build: &Build, target: &str, window: Window) -> Result<Paged<Execution>, Error> {
        let id = build.id.clone();
        let target = target.to_owned();
        self.read_sql(move |connection| {
            rows::paged(connection, QUERY, named_params! { ":id": id, ":target": target }, window, Execution::from_row)
        })
        .await
    }
}
