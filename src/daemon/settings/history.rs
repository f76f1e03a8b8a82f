//! The `[history]` table.

use super::values;
use crate::base::address::Address;
use crate::base::pem::ClientFiles;
use crate::base::size::GIB;
use crate::base::time::DAY;
use crate::history::{self, FIXED_LISTS, ForwardOptions};
use crate::insight::why;
use crate::storage::log::{self, Retention};
use crate::storage::sql::PostgresUrl;
use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer};
use std::path::{Path, PathBuf};
use std::time::Duration;

const MAX_SCOPE_BYTES: usize = 64;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    #[serde(deserialize_with = "index_scopes")]
    index_scopes: Vec<String>,
    traffic: bool,
    #[serde(deserialize_with = "values::duration")]
    max_age: Duration,
    max_executions: u64,
    #[serde(deserialize_with = "values::max_size")]
    max_size: u64,
    #[serde(deserialize_with = "values::duration")]
    totals_max_age: Duration,
    #[serde(deserialize_with = "values::max_size")]
    why_max_size: u64,
    #[serde(deserialize_with = "logger_urls")]
    forward_to: Vec<String>,
    forward_token_file: Option<PathBuf>,
    forward_ca_certificate: Option<PathBuf>,
    forward_client_certificate: Option<PathBuf>,
    forward_client_key: Option<PathBuf>,
    #[serde(deserialize_with = "postgres_url")]
    postgres: Option<PostgresUrl>,
    postgres_ca_certificate: Option<PathBuf>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            index_scopes: vec!["host".into(), "username".into()],
            traffic: true,
            max_age: 90 * DAY,
            max_executions: 1_000_000,
            max_size: 10 * GIB,
            totals_max_age: 3650 * DAY,
            why_max_size: 2 * GIB,
            forward_to: Vec::new(),
            forward_token_file: None,
            forward_ca_certificate: None,
            forward_client_certificate: None,
            forward_client_key: None,
            postgres: None,
            postgres_ca_certificate: None,
        }
    }
}

impl Table {
    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let paths = [
            &mut self.forward_token_file,
            &mut self.forward_ca_certificate,
            &mut self.forward_client_certificate,
            &mut self.forward_client_key,
            &mut self.postgres_ca_certificate,
        ];
        paths.into_iter().flatten()
    }

    pub fn secret_paths(&self) -> impl Iterator<Item = &Path> {
        [&self.forward_token_file, &self.forward_client_key].into_iter().filter_map(Option::as_deref)
    }

    pub fn store_options(&self) -> log::Options {
        log::Options {
            retention: Retention { max_age: self.max_age, max_counted: self.max_executions, max_size: self.max_size },
            followers: self.forward_to.clone(),
            rebuild_indices: false,
        }
    }

    pub fn options(&self) -> anyhow::Result<history::Options> {
        let postgres_tls = ClientFiles { authorities: self.postgres_ca_certificate.clone(), certificate_and_key: None };
        Ok(history::Options {
            index_scopes: self.index_scopes.clone(),
            traffic: self.traffic,
            // Totals that went before their events would come back in a rebuild.
            totals_max_age: self.totals_max_age.max(self.max_age),
            max_size: self.max_size,
            rebuild_sql: false,
            postgres: self.postgres.clone().map(|url| (url, postgres_tls)),
            forward: self.forward_options()?,
        })
    }

    fn forward_options(&self) -> anyhow::Result<ForwardOptions> {
        ensure!(
            self.forward_client_certificate.is_some() == self.forward_client_key.is_some(),
            "history.forward_client_certificate and history.forward_client_key go together"
        );
        let certificate_and_key = self.forward_client_certificate.clone().zip(self.forward_client_key.clone());
        let options = ForwardOptions {
            token_file: self.forward_token_file.clone(),
            tls_files: ClientFiles { authorities: self.forward_ca_certificate.clone(), certificate_and_key },
        };
        if !self.forward_to.is_empty() {
            options.check().context("cannot use history.forward_to")?;
        }
        Ok(options)
    }

    pub fn why_options(&self) -> why::Options {
        why::Options { max_size: self.why_max_size, max_age: self.max_age }
    }
}

fn sorted_and_distinct(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names.dedup();
    names
}

fn index_scopes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    values::list(deserializer, parse_scope).map(sorted_and_distinct)
}

fn parse_scope(name: &str) -> Result<String, String> {
    let refusal = |why: &str| format!("{name:?} cannot be an index scope: {why}");
    if FIXED_LISTS.contains(&name) {
        return Err(refusal("it is the name of a fixed list"));
    }
    let is_forbidden = |character: char| "/=".contains(character) || character.is_control();
    if !(1..=MAX_SCOPE_BYTES).contains(&name.len()) || name.contains(is_forbidden) {
        return Err(refusal(&format!("it must have 1 to {MAX_SCOPE_BYTES} bytes, and no / or =")));
    }
    Ok(name.into())
}

fn logger_urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    values::list(deserializer, parse_logger_url).map(sorted_and_distinct)
}

/// Returns `grpc://HOST:PORT` or `grpcs://HOST:PORT`. The log stores how far each logger has come under this name, so
/// its form must not change.
fn parse_logger_url(text: &str) -> Result<String, String> {
    let address: Address = text.parse()?;
    match address {
        Address::Tcp { is_tls: false, .. } => Ok(format!("grpc://{}", address.authority())),
        Address::Tcp { is_tls: true, .. } => Ok(format!("grpcs://{}", address.authority())),
        Address::Unix(_) => Err(format!("{text:?} cannot be forwarded to: write grpc://HOST:PORT")),
    }
}

fn postgres_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PostgresUrl>, D::Error> {
    values::one(deserializer, str::parse).map(Some)
}
