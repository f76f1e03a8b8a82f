//! Runs a user's SQL within bounds.

use super::{Error, idiom};
use crate::base::size::{KIB, MIB, Size};
use crate::proto::buildyard::{Cell, QueryResult, Row, cell};
use bytes::Bytes;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(super) const TIME: Duration = Duration::from_secs(10);
const ROWS: usize = 100_000;
const RESULT_BYTES: u64 = 32 * MIB;
/// For all of SQLite. Sorting and grouping stay in memory, so that a query makes no file.
const HEAP: u64 = 256 * MIB;
/// Some functions take time by the square of this, and cannot be interrupted.
const LONGEST_VALUE: u64 = 256 * KIB;

/// The tables of `attached` stand beside those of `path`. Those whose names begin with `hidden` cannot be read.
pub fn connect(path: &Path, attached: Option<&Path>, hidden: Option<&'static str>) -> Result<Connection, Error> {
    let mut connection =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    if let Some(attached) = attached {
        connection.execute("ATTACH CAST(? AS TEXT) AS graph", [attached.as_os_str().as_encoded_bytes()])?;
        connection.execute_batch("SELECT 1 FROM graph.sqlite_schema")?;
    }
    // Reading something makes SQLite open the file's companions now.
    connection.execute_batch(&format!(
        "PRAGMA hard_heap_limit = {HEAP}; PRAGMA temp_store = MEMORY; SELECT 1 FROM sqlite_schema"
    ))?;
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, LONGEST_VALUE as i32)?;
    connection.set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, LONGEST_VALUE as i32)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, 2000)?;
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    // SQLite's own take the product of their arguments' lengths, in one step that no time limit can end.
    for (name, start, end) in [("ltrim", true, false), ("rtrim", false, true), ("trim", true, true)] {
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
        connection.create_scalar_function(name, 2, flags, move |call| Ok(trim(call, start, end)))?;
    }
    // A table-valued function registers itself on first use, which the authorizer would take for a write.
    connection.execute_batch("SELECT 1 FROM json_each('[]'), json_tree('[]')")?;
    // A read-only connection alone still allows ATTACH, VACUUM INTO, pragmas and temporary tables.
    connection.authorizer(Some(move |context: AuthContext<'_>| match context.action {
        AuthAction::Read { table_name, .. }
            if hidden.is_some_and(|prefix| table_name.to_ascii_lowercase().starts_with(prefix)) =>
        {
            Authorization::Deny
        }
        AuthAction::Function { function_name: "load_extension" | "fts3_tokenizer" } => Authorization::Deny,
        AuthAction::Select | AuthAction::Read { .. } | AuthAction::Function { .. } | AuthAction::Recursive => {
            Authorization::Allow
        }
        _ => Authorization::Deny,
    }))?;
    Ok(connection)
}

fn trim(call: &Context<'_>, start: bool, end: bool) -> Option<String> {
    let text = |argument| match call.get_raw(argument) {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(number.to_string()),
        ValueRef::Real(number) => Some(format!("{number:?}")),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(String::from_utf8_lossy(bytes).into()),
    };
    let (text, unwanted) = (text(0)?, text(1)?.chars().collect::<HashSet<_>>());
    Some(
        text.trim_start_matches(|c| start && unwanted.contains(&c))
            .trim_end_matches(|c| end && unwanted.contains(&c))
            .into(),
    )
}

pub fn run(mut connection: Connection, sql: &str, is_abandoned: Arc<AtomicBool>) -> Result<QueryResult, Error> {
    let deadline = Instant::now() + TIME;
    connection.progress_handler(100, Some(move || is_abandoned.load(Relaxed) || Instant::now() > deadline))?;
    let mut statement = connection.prepare(&idiom::for_sqlite(sql.trim_start_matches('\u{feff}'))).map_err(explain)?;
    let mut rows = Rows::new(statement.column_names().map(Into::into).collect())?;
    if !statement.readonly() {
        return Err(read_only());
    }
    let (columns, mut found) = (statement.column_count(), statement.query([]).map_err(explain)?);
    while let Some(row) = found.next().map_err(explain)? {
        rows.push((0..columns).map(|column| row.get_ref(column).map(cell).map_err(explain)))?;
    }
    Ok(rows.result)
}

/// A result that keeps within the limits.
pub(super) struct Rows {
    pub result: QueryResult,
    bytes: u64,
}

impl Rows {
    pub fn new(columns: Vec<String>) -> Result<Self, Error> {
        if columns.is_empty() {
            return Err(read_only());
        }
        Ok(Self { result: QueryResult { columns, rows: Vec::new() }, bytes: 0 })
    }

    pub fn push(&mut self, row: impl Iterator<Item = Result<Cell, Error>>) -> Result<(), Error> {
        let mut cells = Vec::with_capacity(self.result.columns.len());
        for cell in row {
            let cell = cell?;
            self.bytes += 16
                + match &cell.value {
                    Some(cell::Value::Text(text)) => text.len() as u64,
                    Some(cell::Value::Blob(data)) => data.len() as u64,
                    _ => 0,
                };
            if self.result.rows.len() == ROWS || self.bytes > RESULT_BYTES {
                let limit = format!("{ROWS} rows or {}", Size(RESULT_BYTES));
                return Err(Error::TooLarge(format!(
                    "the result has more than {limit}, which is the limit; add a LIMIT"
                )));
            }
            cells.push(cell);
        }
        self.result.rows.push(Row { cells });
        Ok(())
    }
}

fn cell(value: ValueRef<'_>) -> Cell {
    let value = match value {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(cell::Value::Integer(number)),
        ValueRef::Real(number) => Some(cell::Value::Real(number)),
        ValueRef::Text(text) => Some(cell::Value::Text(String::from_utf8_lossy(text).into())),
        ValueRef::Blob(data) => Some(cell::Value::Blob(Bytes::copy_from_slice(data))),
    };
    Cell { value }
}

pub(super) fn read_only() -> Error {
    Error::Invalid("SQL here is read-only: give one SELECT statement".into())
}

/// Tells the faults of the query from those of the file.
fn explain(error: rusqlite::Error) -> Error {
    let (code, message) = match &error {
        rusqlite::Error::SqlInputError { error, msg, .. } => (Some(error.code), msg.clone()),
        rusqlite::Error::MultipleStatement => return read_only(),
        other => (other.sqlite_error_code(), other.to_string()),
    };
    match code {
        Some(ErrorCode::AuthorizationForStatementDenied | ErrorCode::ReadOnly) => read_only(),
        Some(ErrorCode::OperationInterrupted) => Error::TooSlow(TIME),
        Some(ErrorCode::OutOfMemory) => {
            Error::TooLarge(format!("the query needs more memory than the limit of {}", Size(HEAP)))
        }
        Some(ErrorCode::TooBig) => {
            Error::TooLarge(format!("a text or value is longer than the limit of {}", Size(LONGEST_VALUE)))
        }
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::SystemIoFailure) => Error::Sqlite(error),
        _ => Error::Invalid(format!("the query is wrong: {}", &message[..message.floor_char_boundary(500)])),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_trim_functions_answer_as_those_of_sqlite_do() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history.sqlite");
        let plain = Connection::open(&path).unwrap();
        plain.execute_batch("CREATE TABLE a (b)").unwrap();
        let sql = "SELECT ltrim('//é/a/', '/é'), rtrim('//a:b', 'b:'), trim(1001, 1), trim(1.0, '0'), trim(NULL, 'a'), trim('a', '')";
        assert_eq!(
            run(connect(&path, None, None).unwrap(), sql, Arc::default()).unwrap(),
            run(plain, sql, Arc::default()).unwrap()
        );
    }

    #[test]
    fn a_statement_and_a_value_may_have_256_kib() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history.sqlite");
        Connection::open(&path).unwrap().execute_batch("CREATE TABLE a (b)").unwrap();
        for length in [256 << 10, (256 << 10) + 1] {
            for sql in [format!("SELECT zeroblob({length})"), format!("SELECT{}1", " ".repeat(length - 7))] {
                let refusal = run(connect(&path, None, None).unwrap(), &sql, Arc::default()).err();
                assert_eq!(refusal.map(|it| it.to_string().contains("256 KiB")), (length > 256 << 10).then_some(true));
            }
        }
    }
}
