//! From the `[upstream]` settings to clients. Nothing is connected yet, and no error repeats a secret.

use super::settings::upstream::{S3Table, Table};
use crate::base::address::Address;
use crate::base::connection::{Connection, Connector, Credentials, ServerKind};
use crate::base::files::read_secret;
use crate::base::http_client::HttpClient;
use crate::base::pem::ClientFiles;
use crate::cache::remote::{GrpcCache, HttpCache, Remote, S3};
use crate::cache::upstream::{self, Link, Role, Upstream};
use crate::cache::{Cache, TieredCache};
use crate::execution::Executor;
use crate::storage::log::Store;
use crate::targets;
use anyhow::{Context, Result, bail, ensure};
use http::{HeaderName, HeaderValue};
use rusty_s3::UrlStyle;
use std::sync::Arc;
use std::time::Duration;
use url::{Position, Url};

const TOKEN_VARIABLE: &str = "BUILDYARD_UPSTREAM_TOKEN";
/// No client waits for an executor's first answer, as it does for a lookup, so an executor gets at least this long.
const MIN_EXECUTOR_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes the clients of the upstream cache, the upstream executor and justbuild's endpoint.
pub struct Upstreams<'a> {
    table: &'a Table,
    cache: &'a Arc<Cache>,
    tls_files: ClientFiles,
}

/// Credentials, or a client that holds them, with what to tell the operator should the upstream refuse them.
struct WithAdvice<T> {
    value: T,
    advice: String,
}

/// The value of a variable that is set and not blank.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    if value.trim().is_empty() { None } else { Some(value.trim().into()) }
}

/// Names the settings that have given credentials, or else the one that should.
fn advice(sources: &[&str], wanted: &str) -> String {
    if sources.is_empty() {
        format!("none are set; give {wanted}")
    } else {
        format!("they are from {}", sources.join(" and "))
    }
}

impl<'a> Upstreams<'a> {
    pub fn new(table: &'a Table, cache: &'a Arc<Cache>) -> Result<Self> {
        ensure!(
            table.client_certificate.is_some() == table.client_key.is_some(),
            "upstream.client_certificate and upstream.client_key go together"
        );
        let certificate_and_key = table.client_certificate.clone().zip(table.client_key.clone());
        let tls_files = ClientFiles { authorities: table.ca_certificate.clone(), certificate_and_key };
        Ok(Self { table, cache, tls_files })
    }

    /// The local cache with the upstream cache behind it, if the settings name one.
    pub fn tiered_cache(&self, store: &Arc<Store>) -> Result<Arc<TieredCache>> {
        let upstream = self.cache(store)?;
        let executor_store = self.table.executor.is_some().then(|| store.clone());
        Ok(Arc::new(TieredCache::new(self.cache.clone(), upstream, executor_store)))
    }

    fn cache(&self, store: &Arc<Store>) -> Result<Option<Arc<Upstream>>> {
        let Some(url) = &self.table.cache else { return Ok(None) };
        let cache = self.cache.clone();
        let instance = self.table.instance.clone();
        let WithAdvice { value: credentials, mut advice } = self.credentials(url)?;
        let remote = match url.scheme() {
            "s3" => {
                let bucket = bucket(url, &self.table.s3)?;
                advice = bucket.advice;
                let client = HttpCache::in_bucket(HttpClient::new(&self.tls_files)?, bucket.value);
                Remote::http(client, cache, instance)
            }
            "http" | "https" => {
                let client = HttpCache::on_server(HttpClient::new(&self.tls_files)?, url.clone(), credentials.headers);
                Remote::http(client, cache, instance)
            }
            _ => Remote::grpc(self.grpc_cache(url, credentials)?, cache, instance),
        };
        let link = Link::new(remote, Role::Cache, shown_address(url), advice, self.table.timeout);
        let options = upstream::Options { read_only: self.table.read_only, max_backlog: self.table.max_backlog as u64 };
        Ok(Some(Upstream::start(link, self.cache.clone(), store.clone(), options)?))
    }

    pub fn executor(&self) -> Result<Option<Executor>> {
        let Some(url) = &self.table.executor else { return Ok(None) };
        let WithAdvice { value: credentials, advice } = self.credentials(url)?;
        let client = self.grpc_cache(url, credentials.clone())?;
        let remote = Remote::grpc(client, self.cache.clone(), self.table.instance.clone());
        let timeout = self.table.timeout.max(MIN_EXECUTOR_TIMEOUT);
        let link = Link::new(remote, Role::Executor, shown_address(url), advice, timeout);
        // Executions get a connection of their own. They hold their streams for long, and a server allows only so many
        // on one connection.
        let connection = self.connection(url, credentials)?;
        Ok(Some(Executor::new(link, connection, self.table.max_executions)))
    }

    /// The executor that `just.execution_endpoint` names.
    pub fn just_endpoint(&self, url: &Url) -> Result<targets::Endpoint> {
        let is_tls = url.scheme() == "grpcs";
        // justbuild sends no token, so neither do we.
        let client = self.grpc_cache(url, Credentials::default())?;
        ensure!(
            !is_tls || self.tls_files.authorities.is_some(),
            "justbuild uses TLS only with the setting upstream.ca_certificate"
        );
        let port = url.port().context("its port is missing")?;
        Ok(targets::Endpoint {
            remote: Remote::grpc(client, self.cache.clone(), None),
            address: format!("{}:{port}", url.host_str().unwrap_or_default()),
            instance: self.table.instance.clone().unwrap_or_default(),
            tls: is_tls.then(|| self.tls_files.clone()),
        })
    }

    fn credentials(&self, url: &Url) -> Result<WithAdvice<Credentials>> {
        let token_file = self.table.token_file.as_deref();
        let from_file = token_file.map(|path| read_secret(path, "upstream.token_file")).transpose()?;
        let from_variable = variable(TOKEN_VARIABLE);
        let mut sources = Vec::new();
        if from_variable.is_some() {
            sources.push(TOKEN_VARIABLE);
        } else if from_file.is_some() {
            sources.push("upstream.token_file");
        }
        let token = from_variable.or(from_file);
        let mut credentials =
            Credentials::new(token.as_deref()).context("the upstream's token has spaces or odd characters in it")?;

        for (name, value) in &self.table.headers {
            // The message leaves a wrong name out, since that may be the whole header with its secret.
            let name =
                HeaderName::try_from(name).ok().context("a name in upstream.headers has odd characters in it")?;
            let mut value = HeaderValue::try_from(value)
                .with_context(|| format!("the header {name} of upstream.headers cannot be sent"))?;
            value.set_sensitive(true);
            credentials.headers.insert(name, value);
        }
        if !self.table.headers.is_empty() {
            sources.push("upstream.headers");
        }
        if self.table.client_key.is_some() {
            sources.push("upstream.client_certificate");
        }
        if url.password().is_some() || !url.username().is_empty() {
            sources.push("the password in upstream.cache");
        }
        Ok(WithAdvice { value: credentials, advice: advice(&sources, "upstream.token_file") })
    }

    fn grpc_cache(&self, url: &Url, credentials: Credentials) -> Result<GrpcCache> {
        Ok(GrpcCache::new(self.connection(url, credentials)?, ServerKind::Foreign))
    }

    fn connection(&self, url: &Url, credentials: Credentials) -> Result<Connection> {
        let is_tls = url.scheme() == "grpcs";
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port().unwrap_or(if is_tls { 443 } else { 80 });
        let address = Address::Tcp { host: host.into(), port, is_tls };
        Ok(Connector::new(&address, ServerKind::Foreign, &self.tls_files, credentials)?.connect_lazily())
    }
}

/// The address as `status` and the log show it, without a user or a password.
fn shown_address(url: &Url) -> String {
    format!("{}://{}", url.scheme(), url[Position::BeforeHost..].trim_end_matches('/'))
}

/// The bucket of `s3://BUCKET/PREFIX`. What the table leaves out comes from Amazon's usual variables.
fn bucket(url: &Url, table: &S3Table) -> Result<WithAdvice<S3>> {
    let setting = |given: &Option<String>, variables: [&str; 2]| {
        given.clone().or_else(|| variables.into_iter().find_map(variable))
    };
    let region = setting(&table.region, ["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or("us-east-1".into());
    let endpoint = setting(&table.endpoint, ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
    let name = url.host_str().unwrap_or_default().to_owned();
    // A name with a dot would not match Amazon's certificate as a host.
    let style = if endpoint.is_some() || name.contains('.') { UrlStyle::Path } else { UrlStyle::VirtualHost };
    let endpoint = endpoint.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
    let bucket = Url::parse(&endpoint).ok().and_then(|url| rusty_s3::Bucket::new(url, style, name, region).ok());
    let bucket = bucket.context("upstream.s3.endpoint must be such as https://HOST:PORT")?;

    let path = percent_encoding::percent_decode_str(url.path().trim_matches('/')).decode_utf8_lossy();
    let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
    let WithAdvice { value: credentials, advice } = s3_credentials(table)?;
    Ok(WithAdvice { value: S3 { bucket, prefix, credentials }, advice: advice + ", and need s3:ListBucket too" })
}

fn s3_credentials(table: &S3Table) -> Result<WithAdvice<Option<rusty_s3::Credentials>>> {
    let mut sources = Vec::new();
    let credentials = match (&table.access_key_id, &table.secret_access_key_file) {
        (Some(id), Some(path)) => {
            sources.push("upstream.s3");
            Some(rusty_s3::Credentials::new(id, read_secret(path, "upstream.s3.secret_access_key_file")?))
        }
        (None, None) => {
            let credentials = rusty_s3::Credentials::from_env();
            if credentials.is_some() {
                sources.push("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
            }
            credentials
        }
        _ => bail!("upstream.s3.access_key_id and upstream.s3.secret_access_key_file go together"),
    };
    Ok(WithAdvice { value: credentials, advice: advice(&sources, "upstream.s3.access_key_id") })
}
