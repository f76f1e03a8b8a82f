//! A build's console output. The SQL tables say which records of the log hold it, and the text is read from those.

use super::{Build, Error, Insight, rows};
use crate::base::background::blocking;
use crate::base::terminal;
use crate::history;
use rusqlite::Connection;

/// A tail is read from no more records than this, so that it is quick even if each record holds only a few bytes.
const MAX_TAIL_RECORDS: usize = 2000;

/// The end of a build's console output.
pub struct ConsoleTail {
    /// The text, with a terminal's escape sequences.
    pub text: String,
    /// Whether there is more output before the text.
    pub is_truncated: bool,
}

/// How much of the console to read, from its end.
#[derive(Clone, Copy)]
struct Limit {
    bytes: u64,
    records: usize,
}

/// The last records that hold console output.
struct LastRecords {
    /// Their sequence numbers, the newest first.
    sequences: Vec<u64>,
    has_older: bool,
}

impl Insight {
    /// Up to `max_bytes` from the end of the console. A line that would be cut is left out.
    pub async fn console_tail(&self, build: &Build, max_bytes: u64) -> Result<ConsoleTail, Error> {
        let mut tail = self.read_console(build, Limit { bytes: max_bytes, records: MAX_TAIL_RECORDS }).await?;
        let excess = tail.text.ceil_char_boundary(tail.text.len().saturating_sub(max_bytes as usize));
        if excess > 0 {
            let rest_of_line = tail.text[excess..].find('\n').map_or(0, |newline| newline + 1);
            tail.text.drain(..excess + rest_of_line);
            tail.is_truncated = true;
        }
        Ok(tail)
    }

    /// The whole console as a terminal would have left it, without escape sequences.
    pub async fn plain_console(&self, build: &Build) -> Result<String, Error> {
        let whole = self.read_console(build, Limit { bytes: u64::MAX, records: usize::MAX }).await?;
        Ok(blocking(move || terminal::plain(&whole.text)).await)
    }

    /// Reads whole records, so the text may be longer than the limit.
    async fn read_console(&self, build: &Build, limit: Limit) -> Result<ConsoleTail, Error> {
        let id = build.id.clone();
        let records = self.read_sql(move |connection| last_records(connection, &id, limit)).await?;
        let build_events = self.sources.build_events.clone();
        let oldest_first = records.sequences.into_iter().rev();
        let text = blocking(move || build_events.console(oldest_first)).await.map_err(history::Error::from)?;
        Ok(ConsoleTail { text, is_truncated: records.has_older })
    }
}

fn last_records(connection: &Connection, id: &str, limit: Limit) -> rusqlite::Result<LastRecords> {
    let query = "SELECT sequence, bytes FROM invocation_console WHERE invocation_id = ? ORDER BY sequence DESC";
    let mut statement = connection.prepare(query)?;
    let mut records = statement.query([id])?;
    let mut sequences = Vec::new();
    let mut bytes = 0;
    while let Some(record) = records.next()? {
        if bytes >= limit.bytes || sequences.len() == limit.records {
            return Ok(LastRecords { sequences, has_older: true });
        }
        sequences.push(rows::count(record, "sequence")?);
        bytes += rows::count(record, "bytes")?;
    }
    Ok(LastRecords { sequences, has_older: false })
}
