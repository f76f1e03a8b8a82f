//! The `[history]` table.

use super::{MaxSize, Parsed};
use crate::base::address::Address;
use crate::base::pem::ClientFiles;
use crate::base::size::GIB;
use crate::base::time::{DAY, Span};
use crate::history::{self, FIXED_LISTS};
use crate::storage::log::{self, Retention};
use crate::storage::sql::PostgresUrl;
use serde::Deserialize;
use std::path::PathBuf;
use std::str::FromStr;

const LONGEST_SCOPE: usize = 64;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    index_scopes: Vec<Parsed<Scope>>,
    traffic: bool,
    max_age: Parsed<Span>,
    max_executions: u64,
    max_size: Parsed<MaxSize>,
    totals_max_age: Parsed<Span>,
    why_max_size: Parsed<MaxSize>,
    forward_to: Vec<Parsed<Logger>>,
    postgres: Option<Parsed<PostgresUrl>>,
    pub postgres_ca_certificate: Option<PathBuf>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            index_scopes: ["host", "username"].map(|name| Parsed(Scope(name.into()))).into(),
            traffic: true,
            max_age: Parsed(Span(90 * DAY)),
            max_executions: 1_000_000,
            max_size: Parsed(MaxSize(10 * GIB)),
            totals_max_age: Parsed(Span(3650 * DAY)),
            why_max_size: Parsed(MaxSize(2 * GIB)),
            forward_to: Vec::new(),
            postgres: None,
            postgres_ca_certificate: None,
        }
    }
}

fn distinct(names: impl Iterator<Item = String>) -> Vec<String> {
    names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

impl Table {
    pub fn why_options(&self) -> crate::insight::why::Options {
        crate::insight::why::Options { max_size: self.why_max_size.0.0, max_age: self.max_age.0.0 }
    }

    pub fn options(self, rebuild: bool) -> (log::Options, history::Options) {
        let (Parsed(Span(max_age)), Parsed(MaxSize(max_size))) = (self.max_age, self.max_size);
        let store = log::Options {
            retention: Retention { max_age, max_counted: self.max_executions, max_size },
            followers: distinct(self.forward_to.into_iter().map(|Parsed(Logger(url))| url)),
            rebuild_indices: rebuild,
        };
        let history = history::Options {
            index_scopes: distinct(self.index_scopes.into_iter().map(|Parsed(Scope(name))| name)),
            traffic: self.traffic,
            // Totals that went before their events would come back in a rebuild.
            totals_max_age: self.totals_max_age.0.0.max(max_age),
            max_size,
            rebuild_sql: rebuild,
            postgres: self.postgres.map(|Parsed(url)| {
                (url, ClientFiles { authorities: self.postgres_ca_certificate, certificate_and_key: None })
            }),
        };
        (store, history)
    }
}

struct Scope(String);

impl FromStr for Scope {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let wrong = |why: &str| Err(format!("{name:?} cannot be an index scope: {why}"));
        if FIXED_LISTS.contains(&name) {
            return wrong("it is the name of a fixed list");
        }
        if !(1..=LONGEST_SCOPE).contains(&name.len()) || name.contains(|c: char| "/=".contains(c) || c.is_control()) {
            return wrong(&format!("it must have 1 to {LONGEST_SCOPE} bytes, and no / or ="));
        }
        Ok(Self(name.into()))
    }
}

/// `grpc://HOST:PORT` or `grpcs://HOST:PORT`
struct Logger(String);

impl FromStr for Logger {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            address @ Address::Tcp { .. } => {
                Ok(Self(format!("grpc{}://{}", if address.is_tls() { "s" } else { "" }, address.authority())))
            }
            Address::Unix(_) => Err(format!("{text:?} cannot be forwarded to: write grpc://HOST:PORT")),
        }
    }
}
