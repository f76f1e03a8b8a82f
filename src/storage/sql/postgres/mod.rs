//! A PostgreSQL server as a [`Database`]. `url.rs` parses its address, and `values.rs` converts what is sent and read.

mod url;
mod values;

pub use url::PostgresUrl;

use super::query::{self, LimitedResult};
use super::{Database, Dialect, Error, Row};
use crate::base::background::detach;
use crate::base::pem::ClientFiles;
use crate::proto::buildyard::QueryResult;
use futures_util::TryStreamExt;
use serde_json::Value;
use std::collections::HashMap;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use values::{Column, Parameter};

/// The classes of SQLSTATE that are worth a retry: connections, the state of a transaction, conflicts, resources, and a
/// server that is stopping.
const TRANSIENT_CLASSES: [&str; 5] = ["08", "25", "40", "53", "57"];

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        // An error without a code did not come from the server, but from the way to it.
        let is_transient = error.code().is_none_or(|state| TRANSIENT_CLASSES.contains(&&state.code()[..2]));
        let message = match error.as_db_error() {
            Some(server_error) => server_error.message().to_owned(),
            None => format!("{:#}", anyhow::Error::from(error)),
        };
        Self::Postgres { message, is_transient }
    }
}

/// A client that connects on demand, and again after a connection is lost.
pub struct Postgres {
    url: PostgresUrl,
    tls: MakeRustlsConnect,
    runtime: Handle,
    session: Option<Session>,
}

/// One connection, with the statements that have been prepared on it.
struct Session {
    client: Client,
    statements: HashMap<String, Statement>,
}

impl Session {
    async fn connect(url: &PostgresUrl, tls: MakeRustlsConnect) -> Result<Self, Error> {
        let (client, connection) = url.config().connect(tls).await?;
        // The task ends when the client is dropped, and the client reports its errors.
        detach(connection);
        // A client that hangs inside a transaction must not hold up all others.
        client.batch_execute("SET idle_in_transaction_session_timeout = '30s'").await?;
        Ok(Self { client, statements: HashMap::new() })
    }

    async fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        if !self.statements.contains_key(sql) {
            let statement = self.client.prepare(sql).await?;
            self.statements.insert(sql.into(), statement);
        }
        let stream = self.client.query_raw(&self.statements[sql], parameters.iter().map(Parameter)).await?;
        let rows: Vec<_> = stream.try_collect().await?;
        rows.iter().map(read_row).collect()
    }

    /// Runs a user's statement in a read-only transaction, which it leaves open.
    async fn users_query(&self, sql: &str) -> Result<QueryResult, Error> {
        let begin = format!("BEGIN READ ONLY; SET LOCAL statement_timeout = {}", query::TIMEOUT.as_millis());
        self.client.batch_execute(&begin).await?;
        // Preparing tells the types of the columns, and also refuses a second statement.
        let statement = self.client.prepare(sql).await.map_err(classify)?;
        let columns = statement.columns();
        let mut result = LimitedResult::new(columns.iter().map(|column| column.name().into()).collect())?;
        let mut messages = std::pin::pin!(self.client.simple_query_raw(sql).await.map_err(classify)?);
        while let Some(message) = messages.try_next().await.map_err(classify)? {
            if let SimpleQueryMessage::Row(row) = message {
                let cell = |index: usize| Ok(values::to_cell(columns[index].type_(), row.try_get(index)?));
                result.push((0..columns.len()).map(cell))?;
            }
        }
        Ok(result.finish())
    }
}

fn read_row(row: &tokio_postgres::Row) -> Result<Row, Error> {
    let mut values = Vec::with_capacity(row.len());
    for index in 0..row.len() {
        let Column(value) = row.try_get(index)?;
        values.push(value);
    }
    Ok(values)
}

/// Gives the refusals of a user's query the same words as on SQLite.
fn classify(error: tokio_postgres::Error) -> Error {
    match error.code() {
        Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => query::read_only_error(),
        Some(&SqlState::QUERY_CANCELED) => Error::TooSlow(query::TIMEOUT),
        _ => error.into(),
    }
}

impl Postgres {
    pub fn new(url: PostgresUrl, files: &ClientFiles, runtime: Handle) -> anyhow::Result<Self> {
        Ok(Self { url, tls: MakeRustlsConnect::new(files.for_rustls()?), runtime, session: None })
    }

    /// Runs `work` and waits for it. A lost connection fails one call before it is replaced, so that the rest of a
    /// transaction never runs outside of it.
    fn with_session<T>(&mut self, work: impl AsyncFnOnce(&mut Session) -> Result<T, Error>) -> Result<T, Error> {
        self.runtime.clone().block_on(async {
            let mut session = match self.session.take() {
                Some(session) => session,
                None => Session::connect(&self.url, self.tls.clone()).await?,
            };
            let outcome = work(&mut session).await;
            if outcome.is_ok() || !session.client.is_closed() {
                self.session = Some(session);
            }
            outcome
        })
    }
}

impl Database for Postgres {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        self.with_session(async |session| Ok(session.client.batch_execute(sql).await?))
    }

    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        self.with_session(async |session| session.run(sql, parameters).await)
    }

    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error> {
        if rows.is_empty() {
            return Ok(());
        }
        // The rows travel as one JSON array of objects, so that any number of them takes one round trip.
        let to_object = |row: Row| columns.iter().map(|&name| name.to_owned()).zip(row).collect::<Value>();
        let objects: Value = rows.into_iter().map(to_object).collect();
        let columns = columns.join(",");
        let sql =
            format!("INSERT INTO {table} ({columns}) SELECT {columns} FROM json_populate_recordset(NULL::{table}, $1)");
        self.run(&sql, &[objects.to_string().into()])?;
        Ok(())
    }

    fn begin_writing(&mut self) -> Result<(), Error> {
        // There is one lock for each schema. Its first number is "yard" in ASCII.
        self.script(
            "BEGIN ISOLATION LEVEL READ COMMITTED; \
             SELECT pg_advisory_xact_lock(2036429412, hashtext(coalesce(current_schema(), '')))",
        )
    }

    fn now(&mut self) -> Result<Duration, Error> {
        let rows = self.run("SELECT CAST(extract(epoch from clock_timestamp()) * 1000 AS bigint)", &[])?;
        let milliseconds = rows.iter().flatten().find_map(Value::as_u64).unwrap_or_default();
        Ok(Duration::from_millis(milliseconds))
    }

    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error> {
        let sql = query::without_byte_order_mark(sql);
        let outcome = self.with_session(async |session| session.users_query(sql).await);
        // Closing the connection ends the transaction without waiting for rows that are not wanted.
        self.session = None;
        outcome
    }
}
