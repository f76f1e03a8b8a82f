//! The `[upstream]` and `[assets]` tables.

use super::execution::{Count, Wait};
use super::{OneOrMore, Parsed};
use crate::base::size::{GIB, Size};
use crate::cache::Instance;
use crate::cache::assets::{self, AllowedHost};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;
use url::Url;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    pub cache: Option<Parsed<Place<true>>>,
    pub read_only: bool,
    pub executor: Option<Parsed<Place<false>>>,
    pub instance: Option<Parsed<InstanceName>>,
    pub token_file: Option<PathBuf>,
    pub headers: BTreeMap<String, String>,
    pub ca_certificate: Option<PathBuf>,
    pub client_certificate: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
    pub timeout: Option<Parsed<Wait>>,
    pub max_backlog: Option<Parsed<Count<1, 100_000_000>>>,
    pub max_executions: Option<Parsed<Count<1, 100_000>>>,
    pub s3: S3Table,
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
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { token_file, ca_certificate, client_certificate, client_key, s3, .. } = self;
        [token_file, ca_certificate, client_certificate, client_key, &mut s3.secret_access_key_file]
            .into_iter()
            .flatten()
    }

    pub fn secrets(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.token_file, &self.client_key, &self.s3.secret_access_key_file].into_iter().flatten()
    }
}

/// It may hold a password, so no message repeats it.
pub struct Place<const IS_CACHE: bool>(pub Url);

impl<const IS_CACHE: bool> FromStr for Place<IS_CACHE> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let others = if IS_CACHE { ", http(s)://HOST/PATH or s3://BUCKET/PREFIX" } else { "" };
        let wrong =
            || format!("it is not the address of an upstream: write grpc://HOST:PORT or grpcs://HOST:PORT{others}");
        let text = if text.contains("://") { text.trim().into() } else { format!("grpc://{}", text.trim()) };
        let url = Url::parse(&text)
            .ok()
            .filter(|url| url.has_host() && url.query().is_none() && url.fragment().is_none())
            .ok_or_else(wrong)?;
        let has_user = !url.username().is_empty() || url.password().is_some();
        match url.scheme() {
            "grpc" | "grpcs" | "s3" if has_user => {
                Err("only an http(s) address can hold a password; use upstream.token_file or upstream.s3".into())
            }
            "grpc" | "grpcs" if !["", "/"].contains(&url.path()) => {
                Err("a gRPC address has no path; an instance name is upstream.instance".into())
            }
            "grpc" | "grpcs" => Ok(Self(url)),
            "http" | "https" | "s3" if IS_CACHE => Ok(Self(url)),
            _ => Err(wrong()),
        }
    }
}

pub struct InstanceName(pub Instance);

impl FromStr for InstanceName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Instance::parse(text).map(Self).map_err(|error| error.to_string())
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AssetsTable {
    allowed_hosts: OneOrMore<AllowedHost>,
    max_size: Option<Parsed<Size>>,
    timeout: Option<Parsed<Wait>>,
    pub ca_certificate: Option<PathBuf>,
}

impl AssetsTable {
    pub fn options(self) -> assets::Options {
        assets::Options {
            allowed_hosts: self.allowed_hosts.0,
            max_size: self.max_size.map_or(4 * GIB, |Parsed(Size(bytes))| bytes),
            timeout: self.timeout.map_or(Duration::from_secs(1800), |Parsed(Wait(time))| time),
            ca_certificate: self.ca_certificate,
        }
    }
}
