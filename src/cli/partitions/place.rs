//! The flags and the file that say which graph is meant, and where its log is.

use crate::base::address::Address;
use crate::base::clock::Clock;
use crate::base::files;
use crate::base::text::explain_toml;
use crate::cli::client::Target;
use crate::partitions::Graph;
use crate::partitions::log::{BuildEventLog, PrintedLog, RemoteLog, SqlLog};
use crate::partitions::run::Programs;
use crate::proto::databuild::BuildEvent;
use crate::storage::sql::{Database, Postgres, PostgresUrl, Sqlite};
use anyhow::{Context, Result, anyhow, bail};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(next_help_heading = "Graph")]
pub struct Flags {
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

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    name: Option<String>,
    lookup: Option<PathBuf>,
    build_event_log: Option<String>,
    jobs: BTreeMap<String, PathBuf>,
}

enum Home {
    Daemon(Option<Address>),
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
    Stdout,
}

impl Home {
    /// No error repeats the text, which may hold a password.
    fn parse(uri: &str, folder: &Path) -> Result<Self> {
        let scheme = uri.split_once(':').map_or("", |(scheme, _)| scheme);
        Ok(match (uri, scheme) {
            ("stdout", _) => Self::Stdout,
            (_, "sqlite") => match uri.strip_prefix("sqlite://") {
                Some("") | None => bail!("write sqlite://PATH, with three slashes before an absolute path"),
                Some(path) => Self::Sqlite(std::path::absolute(folder.join(path))?),
            },
            (_, "postgres" | "postgresql") => Self::Postgres(uri.parse().map_err(anyhow::Error::msg)?),
            (_, "grpc" | "grpcs" | "unix") => Self::Daemon(Some(uri.parse().map_err(anyhow::Error::msg)?)),
            _ => bail!("write grpc://HOST:PORT, grpcs://HOST:PORT, unix:PATH, sqlite://PATH, postgres://... or stdout"),
        })
    }
}

pub struct Place {
    pub graph: Option<Graph>,
    pub programs: Programs,
    home: Home,
}

fn read(path: &Path) -> Result<Place> {
    let text = files::read_text(path)?;
    let explain = |error| anyhow!(explain_toml(&text, &error));
    let (file, path) = (toml::from_str::<File>(&text).map_err(explain)?, std::path::absolute(path)?);
    let folder = path.parent().unwrap_or(&path);
    let jobs = file.jobs.into_iter().map(|(label, program)| (label, folder.join(program))).collect();
    let home = file.build_event_log.map_or(Ok(Home::Daemon(None)), |uri| Home::parse(&uri, folder));
    Ok(Place {
        graph: file.name.as_deref().map(Graph::named).transpose()?,
        programs: Programs { lookup: file.lookup.map(|program| folder.join(program)), jobs },
        home: home.context("build_event_log is wrong")?,
    })
}

impl Flags {
    pub fn place(self) -> Result<Place> {
        let mut place = match &self.graph_file {
            Some(path) => read(path).with_context(|| format!("cannot use the graph file {}", path.display()))?,
            None => Place { graph: None, programs: Programs::default(), home: Home::Daemon(None) },
        };
        if let Some(uri) = self.build_event_log {
            place.home = Home::parse(&uri, Path::new("")).context("--build-event-log is wrong")?;
        }
        Ok(Place { graph: self.graph.or(place.graph), ..place })
    }
}

pub enum Use {
    Reading,
    /// With what prints an event, should the log be `stdout`.
    Writing(fn(&BuildEvent)),
}

impl Place {
    pub async fn open(&self, target: &mut Target, purpose: Use) -> Result<Box<dyn BuildEventLog>> {
        let may_make = matches!(purpose, Use::Writing(_));
        let (database, name): (Result<Box<dyn Database>>, _) = match (&self.home, purpose) {
            (Home::Stdout, Use::Writing(print)) => return Ok(Box::new(PrintedLog(print))),
            (Home::Stdout, Use::Reading) => bail!("the log `stdout` keeps nothing that could be read"),
            (Home::Daemon(address), _) => {
                target.server = address.clone().or(target.server.take());
                return Ok(Box::new(RemoteLog::new(target.connect().await?, self.graph.clone().unwrap_or_default())));
            }
            (Home::Sqlite(path), Use::Reading) if !path.exists() => bail!("there is no log at {}", path.display()),
            (Home::Sqlite(path), _) => {
                let open = || Ok(Box::new(Sqlite::open(path, Clock::system())?) as _);
                (open(), path.display().to_string())
            }
            (Home::Postgres(url), _) => {
                let database = Postgres::new(url.clone(), &target.tls_files(), tokio::runtime::Handle::current())?;
                (Ok(Box::new(database)), "the database".into())
            }
        };
        let log = async { anyhow::Ok(SqlLog::open(database?, self.graph.clone(), may_make).await?) }.await;
        Ok(Box::new(log.map_err(|error| anyhow!("cannot use {name} as the log: {error}"))?))
    }
}
