//! Runs a user's SQL on SQLite, read-only and within limits. PostgreSQL shares the limits on time and on the result.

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
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ROWS: usize = 100_000;
const MAX_RESULT_BYTES: u64 = 32 * MIB;
/// What a cell counts towards [`MAX_RESULT_BYTES`] besides its text or blob.
const CELL_OVERHEAD_BYTES: u64 = 16;
/// The memory for all of SQLite in this process. Sorting and grouping stay in memory, so that a query makes no file.
const MAX_HEAP_BYTES: u64 = 256 * MIB;
/// The limit on a statement and on a value. Some functions take time by the square of it, and cannot be interrupted.
const MAX_VALUE_BYTES: u64 = 256 * KIB;
const MAX_LIKE_PATTERN_BYTES: i32 = 2000;
/// How much of SQLite's own message is shown. It may quote the whole statement.
const MAX_MESSAGE_BYTES: usize = 500;
/// How many of SQLite's instructions run between two looks at the deadline.
const INSTRUCTIONS_PER_CHECK: i32 = 100;

/// Which tables a connection sees. By default they are all those of its own file.
#[derive(Clone, Default)]
pub struct Scope {
    /// A second file, whose tables stand beside those of the first.
    pub attached: Option<PathBuf>,
    /// Tables whose names begin with this cannot be read.
    pub hidden_prefix: Option<&'static str>,
}

/// Opens a connection on which a statement can only read, and only what `scope` allows.
pub fn connect(path: &Path, scope: &Scope) -> Result<Connection, Error> {
    let mut connection =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    if let Some(attached) = &scope.attached {
        connection.execute("ATTACH CAST(? AS TEXT) AS graph", [attached.as_os_str().as_encoded_bytes()])?;
        connection.execute_batch("SELECT 1 FROM graph.sqlite_schema")?;
    }
    // Reading something makes SQLite open the file's companions now.
    connection.execute_batch(&format!(
        "PRAGMA hard_heap_limit = {MAX_HEAP_BYTES}; PRAGMA temp_store = MEMORY; SELECT 1 FROM sqlite_schema"
    ))?;
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES as i32)?;
    connection.set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, MAX_VALUE_BYTES as i32)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LIKE_PATTERN_LENGTH, MAX_LIKE_PATTERN_BYTES)?;
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    // SQLite's own trim functions take the product of their arguments' lengths, in one step that no timeout can end.
    for (name, ends) in [("ltrim", Ends::Start), ("rtrim", Ends::End), ("trim", Ends::Both)] {
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
        connection.create_scalar_function(name, 2, flags, move |call| Ok(trim(call, ends)))?;
    }
    // A table-valued function registers itself on first use, which the authorizer would take for a write.
    connection.execute_batch("SELECT 1 FROM json_each('[]'), json_tree('[]')")?;
    // A read-only connection alone still allows ATTACH, VACUUM INTO, pragmas and temporary tables.
    let hidden_prefix = scope.hidden_prefix;
    connection.authorizer(Some(move |context: AuthContext<'_>| authorize(context.action, hidden_prefix)))?;
    Ok(connection)
}

fn authorize(action: AuthAction<'_>, hidden_prefix: Option<&str>) -> Authorization {
    let is_hidden = |table: &str| hidden_prefix.is_some_and(|prefix| table.to_ascii_lowercase().starts_with(prefix));
    match action {
        AuthAction::Read { table_name, .. } if is_hidden(table_name) => Authorization::Deny,
        AuthAction::Function { function_name: "load_extension" | "fts3_tokenizer" } => Authorization::Deny,
        AuthAction::Select | AuthAction::Read { .. } | AuthAction::Function { .. } | AuthAction::Recursive => {
            Authorization::Allow
        }
        _ => Authorization::Deny,
    }
}

/// Where a text is trimmed.
#[derive(Clone, Copy)]
enum Ends {
    Start,
    End,
    Both,
}

/// SQL's `trim(text, characters)` in linear time. `None` is NULL.
fn trim(call: &Context<'_>, ends: Ends) -> Option<String> {
    let text = as_text(call.get_raw(0))?;
    let unwanted: HashSet<char> = as_text(call.get_raw(1))?.chars().collect();
    let is_unwanted = |character| unwanted.contains(&character);
    let trimmed = match ends {
        Ends::Start => text.trim_start_matches(is_unwanted),
        Ends::End => text.trim_end_matches(is_unwanted),
        Ends::Both => text.trim_matches(is_unwanted),
    };
    Some(trimmed.into())
}

fn as_text(value: ValueRef<'_>) -> Option<String> {
    match value {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(number.to_string()),
        ValueRef::Real(number) => Some(format!("{number:?}")),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(String::from_utf8_lossy(bytes).into()),
    }
}

/// Runs one statement on a connection from [`connect`]. It ends early once `is_abandoned` is set.
pub fn run(mut connection: Connection, sql: &str, is_abandoned: Arc<AtomicBool>) -> Result<QueryResult, Error> {
    let deadline = Instant::now() + TIMEOUT;
    let should_stop = move || is_abandoned.load(Relaxed) || Instant::now() > deadline;
    connection.progress_handler(INSTRUCTIONS_PER_CHECK, Some(should_stop))?;

    let sql = idiom::for_sqlite(without_byte_order_mark(sql));
    let mut statement = connection.prepare(&sql).map_err(classify)?;
    let mut result = LimitedResult::new(statement.column_names().map(Into::into).collect())?;
    if !statement.readonly() {
        return Err(read_only_error());
    }
    let column_count = statement.column_count();
    let mut rows = statement.query([]).map_err(classify)?;
    while let Some(row) = rows.next().map_err(classify)? {
        result.push((0..column_count).map(|column| row.get_ref(column).map(to_cell).map_err(classify)))?;
    }
    Ok(result.finish())
}

pub(super) fn without_byte_order_mark(sql: &str) -> &str {
    sql.trim_start_matches('\u{feff}')
}

/// Gathers the rows of a result, and fails as soon as they exceed a limit.
pub(super) struct LimitedResult {
    result: QueryResult,
    bytes: u64,
}

impl LimitedResult {
    /// Fails for a statement without columns, which can only be meant to change something.
    pub fn new(columns: Vec<String>) -> Result<Self, Error> {
        if columns.is_empty() {
            return Err(read_only_error());
        }
        Ok(Self { result: QueryResult { columns, rows: Vec::new() }, bytes: 0 })
    }

    pub fn push(&mut self, row: impl Iterator<Item = Result<Cell, Error>>) -> Result<(), Error> {
        let mut cells = Vec::with_capacity(self.result.columns.len());
        for cell in row {
            let cell = cell?;
            let content_bytes = match &cell.value {
                Some(cell::Value::Text(text)) => text.len(),
                Some(cell::Value::Blob(data)) => data.len(),
                _ => 0,
            };
            self.bytes += CELL_OVERHEAD_BYTES + content_bytes as u64;
            if self.result.rows.len() == MAX_ROWS || self.bytes > MAX_RESULT_BYTES {
                let limit = format!("{MAX_ROWS} rows or {}", Size(MAX_RESULT_BYTES));
                return Err(Error::TooLarge(format!(
                    "the result has more than {limit}, which is the limit; add a LIMIT"
                )));
            }
            cells.push(cell);
        }
        self.result.rows.push(Row { cells });
        Ok(())
    }

    pub fn finish(self) -> QueryResult {
        self.result
    }
}

fn to_cell(value: ValueRef<'_>) -> Cell {
    let value = match value {
        ValueRef::Null => None,
        ValueRef::Integer(number) => Some(cell::Value::Integer(number)),
        ValueRef::Real(number) => Some(cell::Value::Real(number)),
        ValueRef::Text(text) => Some(cell::Value::Text(String::from_utf8_lossy(text).into())),
        ValueRef::Blob(data) => Some(cell::Value::Blob(Bytes::copy_from_slice(data))),
    };
    Cell { value }
}

pub(super) fn read_only_error() -> Error {
    Error::Invalid("SQL here is read-only: give one SELECT statement".into())
}

/// Tells the faults of the query from those of the file. Only the latter become [`Error::Sqlite`].
fn classify(error: rusqlite::Error) -> Error {
    let (code, message) = match &error {
        rusqlite::Error::SqlInputError { error, msg, .. } => (Some(error.code), msg.clone()),
        rusqlite::Error::MultipleStatement => return read_only_error(),
        other => (other.sqlite_error_code(), other.to_string()),
    };
    match code {
        Some(ErrorCode::AuthorizationForStatementDenied | ErrorCode::ReadOnly) => read_only_error(),
        Some(ErrorCode::OperationInterrupted) => Error::TooSlow(TIMEOUT),
        Some(ErrorCode::OutOfMemory) => {
            Error::TooLarge(format!("the query needs more memory than the limit of {}", Size(MAX_HEAP_BYTES)))
        }
        Some(ErrorCode::TooBig) => {
            Error::TooLarge(format!("a text or value is longer than the limit of {}", Size(MAX_VALUE_BYTES)))
        }
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::SystemIoFailure) => Error::Sqlite(error),
        _ => {
            let shown = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
            Error::Invalid(format!("the query is wrong: {shown}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_on_a_new_file(sql: &str) -> Result<QueryResult, Error> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("history.sqlite");
        Connection::open(&path).unwrap().execute_batch("CREATE TABLE a (b)").unwrap();
        run(connect(&path, &Scope::default()).unwrap(), sql, Arc::default())
    }

    #[test]
    fn our_trim_functions_answer_as_those_of_sqlite_do() {
        let sql = "SELECT ltrim('//é/a/', '/é'), rtrim('//a:b', 'b:'), trim(1001, 1), trim(1.0, '0'), trim(NULL, 'a'),
            trim('a', '')";
        let plain = Connection::open_in_memory().unwrap();
        assert_eq!(run_on_a_new_file(sql).unwrap(), run(plain, sql, Arc::default()).unwrap());
    }

    #[test]
    fn a_statement_and_a_value_may_have_256_kib() {
        let statements =
            |length: usize| [format!("SELECT zeroblob({length})"), format!("SELECT{}1", " ".repeat(length - 7))];
        for sql in statements(256 << 10) {
            run_on_a_new_file(&sql).unwrap();
        }
        for sql in statements((256 << 10) + 1) {
            assert!(run_on_a_new_file(&sql).unwrap_err().to_string().contains("256 KiB"));
        }
    }
}
