//! The flags and the file that say which graph is meant, and where its log is.

use crate::base::address::Address;
use crate::base::clock::Clock;
use crate::base::files;
use crate::base::text::explain_toml;
use crate::cli::client::ClientFlags;
use crate::partitions::Graph;
use crate::partitions::log::{BuildEventLog, IfMissing, PrintedLog, RemoteLog, SqlLog};
use crate::partitions::run::Programs;
use crate::proto::databuild::BuildEvent;
use crate::storage::sql::{Database, Postgres, PostgresUrl, Sqlite};
use anyhow::{Context, Result, anyhow, bail};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(next_help_heading = "Graph")]
pub struct GraphFlags {
    /// Whose log of data builds [default: the graph file's name, else "default"]
    #[arg(global = true, long, value_name = "NAME", value_parser = Graph::named, overrides_with = "graph")]
    pub graph: Option<Graph>,
    /// A TOML file with the graph's name, lookup, jobs and build_event_log
    #[arg(global = true, long, value_name = "FILE", overrides_with = "graph_file")]
    graph_file: Option<PathBuf>,
    /// grpc://HOST:PORT, sqlite://PATH, postgres://USER:PASSWORD@HOST/DATABASE or stdout [default: the daemon]
    #[arg(global = true, long, value_name = "URI", overrides_with = "build_event_log")]
    build_event_log: Option<String>,
}

/// The content of a graph file.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    name: Option<String>,
    lookup: Option<PathBuf>,
    build_event_log: Option<String>,
    jobs: BTreeMap<String, PathBuf>,
}

/// Where a graph's events are logged.
enum LogLocation {
    /// A daemon. Without an address it is the one that the client flags lead to.
    Daemon(Option<Address>),
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
    Stdout,
}

impl LogLocation {
    /// Parses `uri`, in which a relative path starts at `folder`. No error repeats it, since it may hold a password.
    fn parse(uri: &str, folder: &Path) -> Result<Self> {
        if uri == "stdout" {
            return Ok(Self::Stdout);
        }
        let scheme = uri.split_once(':').map_or("", |(scheme, _)| scheme);
        match scheme {
            "sqlite" => match uri.strip_prefix("sqlite://") {
                Some("") | None => bail!("write sqlite://PATH, with three slashes before an absolute path"),
                Some(path) => Ok(Self::Sqlite(std::path::absolute(folder.join(path))?)),
            },
            "postgres" | "postgresql" => Ok(Self::Postgres(uri.parse().map_err(anyhow::Error::msg)?)),
            "grpc" | "grpcs" | "unix" => Ok(Self::Daemon(Some(uri.parse().map_err(anyhow::Error::msg)?))),
            _ => bail!("write grpc://HOST:PORT, grpcs://HOST:PORT, unix:PATH, sqlite://PATH, postgres://... or stdout"),
        }
    }
}

/// What the flags and the graph file say together.
pub struct GraphSettings {
    pub graph: Option<Graph>,
    pub programs: Programs,
    log: LogLocation,
}

impl GraphFlags {
    /// Reads the graph file, if one is named. The other flags override it.
    pub fn load(self) -> Result<GraphSettings> {
        let mut settings = match &self.graph_file {
            Some(path) => read_file(path).with_context(|| format!("cannot use the graph file {}", path.display()))?,
            None => GraphSettings { graph: None, programs: Programs::default(), log: LogLocation::Daemon(None) },
        };
        if let Some(uri) = self.build_event_log {
            settings.log = LogLocation::parse(&uri, Path::new("")).context("--build-event-log is wrong")?;
        }
        if self.graph.is_some() {
            settings.graph = self.graph;
        }
        Ok(settings)
    }
}

fn read_file(path: &Path) -> Result<GraphSettings> {
    let text = files::read_text(path)?;
    let file: File = toml::from_str(&text).map_err(|error| anyhow!(explain_toml(&text, &error)))?;
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    let graph = file.name.as_deref().map(Graph::named).transpose()?;
    let programs = Programs {
        lookup: file.lookup.map(|program| folder.join(program)),
        jobs: file.jobs.into_iter().map(|(label, program)| (label, folder.join(program))).collect(),
    };
    let log = match file.build_event_log {
        Some(uri) => LogLocation::parse(&uri, folder).context("build_event_log is wrong")?,
        None => LogLocation::Daemon(None),
    };
    Ok(GraphSettings { graph, programs, log })
}

/// What a log is opened for.
#[derive(Clone, Copy)]
pub enum LogAccess {
    Read,
    /// `print` writes an event out, should the log be `stdout`.
    Write {
        print: fn(&BuildEvent),
    },
}

impl GraphSettings {
    /// Opens the graph's log. If that is a daemon with an address, `client_flags` get this address.
    pub async fn open_log(&self, client_flags: &mut ClientFlags, access: LogAccess) -> Result<Box<dyn BuildEventLog>> {
        match &self.log {
            LogLocation::Stdout => match access {
                LogAccess::Write { print } => Ok(Box::new(PrintedLog(print))),
                LogAccess::Read => bail!("the log `stdout` keeps nothing that could be read"),
            },
            LogLocation::Daemon(address) => {
                if address.is_some() {
                    client_flags.server = address.clone();
                }
                let connection = client_flags.connect().await?;
                Ok(Box::new(RemoteLog::new(connection, self.graph.clone().unwrap_or_default())))
            }
            LogLocation::Sqlite(path) => {
                if matches!(access, LogAccess::Read) && !path.exists() {
                    bail!("there is no log at {}", path.display());
                }
                let name = path.display().to_string();
                let database = Sqlite::open(path, Clock::system()).map_err(|error| unusable(&name, error))?;
                self.open_sql_log(Box::new(database), &name, access).await
            }
            LogLocation::Postgres(url) => {
                let runtime = tokio::runtime::Handle::current();
                let database = Postgres::new(url.clone(), &client_flags.tls_files(), runtime)?;
                self.open_sql_log(Box::new(database), "the database", access).await
            }
        }
    }

    async fn open_sql_log(
        &self,
        database: Box<dyn Database>,
        name: &str,
        access: LogAccess,
    ) -> Result<Box<dyn BuildEventLog>> {
        let if_missing = if matches!(access, LogAccess::Write { .. }) { IfMissing::Create } else { IfMissing::Fail };
        let log = SqlLog::open(database, self.graph.clone(), if_missing).await;
        Ok(Box::new(log.map_err(|error| unusable(name, error))?))
    }
}

fn unusable(name: &str, error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("cannot use {name} as the log: {error}")
}
