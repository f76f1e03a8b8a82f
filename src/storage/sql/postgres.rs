//! A PostgreSQL server as a [`Database`].

use super::query::{self, Rows};
use super::{Database, Dialect, Error, Row};
use crate::base::pem::ClientFiles;
use crate::proto::buildyard::{Cell, QueryResult, cell};
use bytes::BytesMut;
use futures_util::TryStreamExt;
use serde_json::Value;
use std::collections::HashMap;
use std::str::FromStr;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Config, SimpleQueryMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

const PATIENCE: Duration = Duration::from_secs(30);

type Failure = Box<dyn std::error::Error + Sync + Send>;

/// It may hold a password, so it is never shown.
#[derive(Clone)]
pub struct PostgresUrl(Box<Config>);

impl FromStr for PostgresUrl {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        // TLS is always verified here, and the crate knows only one name for it.
        let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
        let mut config = Config::from_str(&url).map_err(|_| {
            "it is not a PostgreSQL URL: write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with odd characters as %XX"
        })?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        // Debian's server offers TLS with a certificate that nobody has signed.
        if config.get_ssl_mode() == SslMode::Prefer {
            config.ssl_mode(SslMode::Disable);
        }
        config.connect_timeout(PATIENCE).tcp_user_timeout(PATIENCE).keepalives_idle(PATIENCE);
        Ok(Self(config.into()))
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        // Connections, conflicts, resources, and a server that is stopping.
        let is_transient = error.code().is_none_or(|code| ["08", "25", "40", "53", "57"].contains(&&code.code()[..2]));
        let message = error.as_db_error().map(|error| error.message().to_owned());
        Self::Postgres { message: message.unwrap_or_else(|| format!("{:#}", anyhow::Error::from(error))), is_transient }
    }
}

pub struct Postgres {
    url: PostgresUrl,
    tls: MakeRustlsConnect,
    runtime: Handle,
    session: Option<(Client, HashMap<String, Statement>)>,
}

impl Postgres {
    /// It connects on demand, and again after a connection is lost.
    pub fn new(url: PostgresUrl, files: &ClientFiles, runtime: Handle) -> anyhow::Result<Self> {
        Ok(Self { url, tls: MakeRustlsConnect::new(files.for_rustls()?), runtime, session: None })
    }

    /// A lost connection fails one call before it is replaced, so that no transaction goes on outside of itself.
    fn call<T>(
        &mut self,
        work: impl AsyncFnOnce(&Client, &mut HashMap<String, Statement>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.runtime.clone().block_on(async {
            let (client, mut statements) = match self.session.take() {
                Some(session) => session,
                None => {
                    let (client, connection) = self.url.0.connect(self.tls.clone()).await?;
                    tokio::spawn(connection);
                    // A client that hangs inside a transaction must not hold up all others.
                    client.batch_execute("SET idle_in_transaction_session_timeout = '30s'").await?;
                    (client, HashMap::new())
                }
            };
            let outcome = work(&client, &mut statements).await;
            self.session = (outcome.is_ok() || !client.is_closed()).then_some((client, statements));
            outcome
        })
    }
}

/// Sent as text, which the server reads as whatever type the statement needs.
#[derive(Debug)]
struct Parameter<'a>(&'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        let quoted = |item: &Value| {
            format!("\"{}\"", item.as_str().unwrap_or_default().replace('\\', "\\\\").replace('"', "\\\""))
        };
        let text = match self.0 {
            Value::Null => return Ok(IsNull::Yes),
            Value::String(text) => text.clone(),
            Value::Array(items) => format!("{{{}}}", items.iter().map(quoted).collect::<Vec<_>>().join(",")),
            other => other.to_string(),
        };
        out.extend_from_slice(text.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

struct Column(Value);

impl FromSql<'_> for Column {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Failure> {
        Ok(Self(match *kind {
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::INT4 => i32::from_sql(kind, raw)?.into(),
            Type::UUID => uuid::Uuid::from_slice(raw)?.to_string().into(),
            Type::TEXT_ARRAY => serde_json::to_string(&Vec::<&str>::from_sql(kind, raw)?)?.into(),
            _ => String::from_utf8_lossy(raw).into(),
        }))
    }

    fn from_sql_null(_: &Type) -> Result<Self, Failure> {
        Ok(Self(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// The items of a text array as the server prints it. `None` if it has bounds or more than one dimension.
fn items(array: &str) -> Option<Vec<Option<String>>> {
    let (mut rest, mut items) = (array.strip_prefix('{')?.chars(), Vec::new());
    while !["}", ""].contains(&rest.as_str()) {
        let (mut item, is_quoted, mut in_quotes) = (String::new(), rest.as_str().starts_with('"'), false);
        loop {
            match rest.next()? {
                '"' => in_quotes = !in_quotes,
                '\\' => item.push(rest.next()?),
                '{' if !in_quotes => return None,
                ',' | '}' if !in_quotes => break,
                other => item.push(other),
            }
        }
        items.push((is_quoted || item != "NULL").then_some(item));
    }
    Some(items)
}

/// As SQLite would give it, as far as that goes.
fn cell(kind: &Type, text: Option<&str>) -> Cell {
    let is_number = [Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC].contains(kind);
    let number = |text: &str| text.parse().map(cell::Value::Integer).or(text.parse().map(cell::Value::Real)).ok();
    let value = text.map(|text| match *kind {
        Type::BOOL => cell::Value::Integer((text == "t").into()),
        Type::TEXT_ARRAY => cell::Value::Text(items(text).map_or(text.into(), |items| Value::from(items).to_string())),
        _ => number(text).filter(|_| is_number).unwrap_or_else(|| cell::Value::Text(text.into())),
    });
    Cell { value }
}

fn explain(error: tokio_postgres::Error) -> Error {
    match error.code() {
        Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => query::read_only(),
        Some(&SqlState::QUERY_CANCELED) => Error::TooSlow(query::TIME),
        _ => error.into(),
    }
}

impl Database for Postgres {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        self.call(async |client, _| Ok(client.batch_execute(sql).await?))
    }

    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        self.call(async |client, statements| {
            if !statements.contains_key(sql) {
                statements.insert(sql.into(), client.prepare(sql).await?);
            }
            let rows: Vec<_> =
                client.query_raw(&statements[sql], parameters.iter().map(Parameter)).await?.try_collect().await?;
            let values =
                |row: &tokio_postgres::Row| (0..row.len()).map(|at| Ok(row.try_get::<_, Column>(at)?.0)).collect();
            rows.iter().map(values).collect()
        })
    }

    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error> {
        if rows.is_empty() {
            return Ok(());
        }
        // One round trip, however many rows.
        let object = |row: Row| columns.iter().map(|&name| name.to_owned()).zip(row).collect::<Value>();
        let (rows, columns) = (rows.into_iter().map(object).collect::<Value>(), columns.join(","));
        let sql =
            format!("INSERT INTO {table} ({columns}) SELECT {columns} FROM json_populate_recordset(NULL::{table}, $1)");
        self.run(&sql, &[rows.to_string().into()]).map(drop)
    }

    fn begin_writing(&mut self) -> Result<(), Error> {
        // The first number is "yard".
        self.script(
            "BEGIN ISOLATION LEVEL READ COMMITTED; \
             SELECT pg_advisory_xact_lock(2036429412, hashtext(coalesce(current_schema(), '')))",
        )
    }

    fn now(&mut self) -> Result<Duration, Error> {
        let rows = self.run("SELECT CAST(extract(epoch from clock_timestamp()) * 1000 AS bigint)", &[])?;
        Ok(Duration::from_millis(rows.iter().flatten().find_map(Value::as_u64).unwrap_or_default()))
    }

    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error> {
        let sql = sql.trim_start_matches('\u{feff}');
        let outcome = self.call(async |client, _| {
            let begin = format!("BEGIN READ ONLY; SET LOCAL statement_timeout = {}", query::TIME.as_millis());
            client.batch_execute(&begin).await?;
            // This also refuses a second statement.
            let statement = client.prepare(sql).await.map_err(explain)?;
            let mut rows = Rows::new(statement.columns().iter().map(|column| column.name().into()).collect())?;
            let mut messages = std::pin::pin!(client.simple_query_raw(sql).await.map_err(explain)?);
            while let Some(message) = messages.try_next().await.map_err(explain)? {
                if let SimpleQueryMessage::Row(row) = message {
                    let cells = statement.columns().iter().enumerate();
                    rows.push(cells.map(|(at, column)| Ok(cell(column.type_(), row.try_get(at)?))))?;
                }
            }
            Ok(rows.result)
        });
        // That ends the transaction without waiting for rows that are not wanted.
        self.session = None;
        outcome
    }
}
