//! The `[upstream]` table. An address in it may hold a password, so no message repeats one.

use super::values;
use crate::cache::Instance;
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use url::Url;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    #[serde(deserialize_with = "cache_url")]
    pub cache: Option<Url>,
    pub read_only: bool,
    #[serde(deserialize_with = "executor_url")]
    pub executor: Option<Url>,
    #[serde(deserialize_with = "instance")]
    pub instance: Option<Instance>,
    pub token_file: Option<PathBuf>,
    pub headers: BTreeMap<String, String>,
    pub ca_certificate: Option<PathBuf>,
    pub client_certificate: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
    #[serde(deserialize_with = "values::timeout")]
    pub timeout: Duration,
    #[serde(deserialize_with = "values::count::<_, 1, 100_000_000>")]
    pub max_backlog: usize,
    #[serde(deserialize_with = "values::count::<_, 1, 100_000>")]
    pub max_executions: usize,
    pub s3: S3Table,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            cache: None,
            read_only: false,
            executor: None,
            instance: None,
            token_file: None,
            headers: BTreeMap::new(),
            ca_certificate: None,
            client_certificate: None,
            client_key: None,
            timeout: Duration::from_secs(1),
            max_backlog: 1_000_000,
            max_executions: 500,
            s3: S3Table::default(),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct S3Table {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: Option<String>,
    pub secret_access_key_file: Option<PathBuf>,
}

impl Table {
    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { token_file, ca_certificate, client_certificate, client_key, s3, .. } = self;
        let paths = [token_file, ca_certificate, client_certificate, client_key, &mut s3.secret_access_key_file];
        paths.into_iter().flatten()
    }

    pub fn secret_paths(&self) -> impl Iterator<Item = &Path> {
        [&self.token_file, &self.client_key, &self.s3.secret_access_key_file].into_iter().filter_map(Option::as_deref)
    }
}

/// What an upstream is used as, which decides the schemes that its address may have.
#[derive(Clone, Copy, PartialEq)]
enum Service {
    Cache,
    Executor,
}

fn cache_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Url>, D::Error> {
    values::one(deserializer, |text| parse_url(text, Service::Cache)).map(Some)
}

pub fn executor_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Url>, D::Error> {
    values::one(deserializer, |text| parse_url(text, Service::Executor)).map(Some)
}

fn parse_url(text: &str, service: Service) -> Result<Url, String> {
    let other_forms = match service {
        Service::Cache => ", http(s)://HOST/PATH or s3://BUCKET/PREFIX",
        Service::Executor => "",
    };
    let refusal =
        format!("it is not the address of an upstream: write grpc://HOST:PORT or grpcs://HOST:PORT{other_forms}");
    let default_scheme = if text.contains("://") { "" } else { "grpc://" };
    let url = match Url::parse(&format!("{default_scheme}{}", text.trim())) {
        Ok(url) if url.has_host() && url.query().is_none() && url.fragment().is_none() => url,
        _ => return Err(refusal),
    };
    let has_user = !url.username().is_empty() || url.password().is_some();
    match url.scheme() {
        "grpc" | "grpcs" | "s3" if has_user => {
            Err("only an http(s) address can hold a password; use upstream.token_file or upstream.s3".into())
        }
        "grpc" | "grpcs" if !["", "/"].contains(&url.path()) => {
            Err("a gRPC address has no path; an instance name is upstream.instance".into())
        }
        "grpc" | "grpcs" => Ok(url),
        "http" | "https" | "s3" if service == Service::Cache => Ok(url),
        _ => Err(refusal),
    }
}

fn instance<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Instance>, D::Error> {
    values::one(deserializer, |text| Instance::parse(text).map_err(|error| error.to_string())).map(Some)
}
