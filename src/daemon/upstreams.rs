//! From the `[upstream]` settings to clients. Nothing is connected yet, and no error repeats a secret.

use super::settings::Parsed;
use super::settings::upstream::{Place, S3Table, Table};
use crate::base::connection::{Connection, Credentials};
use crate::base::files::read_text;
use crate::base::http_client::{HttpClient, STALL};
use crate::base::pem::ClientFiles;
use crate::cache::remote::{GrpcCache, HttpCache, Remote, S3};
use crate::cache::upstream::{self, Link, Role, Tombstones, Upstream};
use crate::cache::{Cache, TieredCache};
use crate::execution::Executor;
use crate::storage::log::Store;
use crate::targets;
use anyhow::{Context, Result, anyhow, bail, ensure};
use http::{HeaderName, HeaderValue};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tonic::transport::Endpoint;
use url::{Position, Url};

const TOKEN_VARIABLE: &str = "BUILDYARD_UPSTREAM_TOKEN";

pub struct Upstreams<'a> {
    table: &'a Table,
    cache: &'a Arc<Cache>,
    files: ClientFiles,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().into()).filter(|value: &String| !value.is_empty())
}

fn secret(path: &Path, setting: &str) -> Result<String> {
    let text = read_text(path).with_context(|| format!("cannot read {setting}, {}", path.display()))?;
    ensure!(!text.trim().is_empty(), "{setting}, {}, is empty", path.display());
    Ok(text.trim().into())
}

/// `names` are the settings that have given credentials.
fn advice(names: Vec<&str>, wanted: &str) -> String {
    if names.is_empty() {
        format!("none are set; give {wanted}")
    } else {
        format!("they are from {}", names.join(" and "))
    }
}

impl<'a> Upstreams<'a> {
    pub fn new(table: &'a Table, cache: &'a Arc<Cache>) -> Result<Self> {
        ensure!(
            table.client_certificate.is_some() == table.client_key.is_some(),
            "upstream.client_certificate and upstream.client_key go together"
        );
        let certificate_and_key = table.client_certificate.clone().zip(table.client_key.clone());
        Ok(Self { table, cache, files: ClientFiles { authorities: table.ca_certificate.clone(), certificate_and_key } })
    }

    /// With where they are from.
    fn credentials(&self, url: &Url) -> Result<(Credentials, String)> {
        let from_file = self.table.token_file.as_deref().map(|path| secret(path, "upstream.token_file")).transpose()?;
        let token = variable(TOKEN_VARIABLE)
            .map(|token| (token, TOKEN_VARIABLE))
            .or(from_file.map(|token| (token, "upstream.token_file")));
        let (token, source) = token.unzip();
        let mut credentials =
            Credentials::new(token.as_deref()).context("the upstream's token has spaces or odd characters in it")?;
        for (name, value) in &self.table.headers {
            // A wrong name may be the whole header.
            let name =
                HeaderName::try_from(name).ok().context("a name in upstream.headers has odd characters in it")?;
            let mut value = HeaderValue::try_from(value)
                .with_context(|| format!("the header {name} of upstream.headers cannot be sent"))?;
            value.set_sensitive(true);
            credentials.0.insert(name, value);
        }
        let sources = [
            source,
            (!self.table.headers.is_empty()).then_some("upstream.headers"),
            self.table.client_key.as_ref().map(|_| "upstream.client_certificate"),
            (url.password().is_some() || !url.username().is_empty()).then_some("the password in upstream.cache"),
        ];
        Ok((credentials, advice(sources.into_iter().flatten().collect(), "upstream.token_file")))
    }

    fn connection(&self, url: &Url, credentials: Credentials) -> Result<Connection> {
        let (is_tls, host) = (url.scheme() == "grpcs", url.host_str().unwrap_or_default());
        let port = url.port().unwrap_or(if is_tls { 443 } else { 80 });
        let mut endpoint = Endpoint::from_shared(format!("http{}://{host}:{port}", if is_tls { "s" } else { "" }))?
            .connect_timeout(STALL / 6)
            .http2_adaptive_window(true)
            .tcp_keepalive(Some(STALL))
            .tcp_keepalive_interval(Some(STALL / 6))
            // gRPC's servers hang up on those who ping more often.
            .http2_keep_alive_interval(Duration::from_secs(330));
        if is_tls {
            let tls = self.files.for_tonic()?.domain_name(host.trim_matches(['[', ']'])).timeout(STALL / 3);
            endpoint =
                endpoint.tls_config(tls).map_err(|error| anyhow!(crate::base::http_client::root_cause(&error)))?;
        }
        Ok(Connection::new(endpoint.connect_lazy(), credentials))
    }

    fn link(&self, remote: Remote, role: Role, url: &Url, credentials: String) -> Arc<Link> {
        let address = format!("{}://{}", url.scheme(), url[Position::BeforeHost..].trim_end_matches('/'));
        // No client waits for an executor's first answer, as it does for a lookup.
        let patience = self.table.timeout.as_ref().map_or(Duration::from_secs(1), |time| time.0.0);
        Link::new(
            remote,
            role,
            address,
            credentials,
            if role == Role::Cache { patience } else { patience.max(STALL / 3) },
        )
    }

    /// The local cache with the upstream cache behind it, if the settings name one.
    pub fn tiered_cache(&self, store: &Arc<Store>) -> Result<Arc<TieredCache>> {
        let upstream = self.cache(store)?;
        // An upstream executor has a cache too, from which it could answer with a purged result.
        let needs_tombstones = upstream.is_some() || self.table.executor.is_some();
        let tombstones = needs_tombstones.then(|| Tombstones::new(store.clone()));
        Ok(Arc::new(TieredCache::new(self.cache.clone(), upstream, tombstones)))
    }

    fn cache(&self, store: &Arc<Store>) -> Result<Option<Arc<Upstream>>> {
        let Some(Parsed(Place(url))) = &self.table.cache else { return Ok(None) };
        let (cache, instance) = (self.cache.clone(), self.table.instance.as_ref().map(|name| name.0.0.clone()));
        let (credentials, source) = self.credentials(url)?;
        let (remote, source) = match url.scheme() {
            "s3" => {
                let (bucket, source) = bucket(url, &self.table.s3)?;
                (Remote::http(HttpCache::in_bucket(HttpClient::new(&self.files)?, bucket), cache, instance), source)
            }
            "http" | "https" => (
                Remote::http(
                    HttpCache::on_server(HttpClient::new(&self.files)?, url.clone(), credentials.0),
                    cache,
                    instance,
                ),
                source,
            ),
            _ => (Remote::grpc(GrpcCache::new(self.connection(url, credentials)?, true), cache, instance), source),
        };
        let max_backlog = self.table.max_backlog.as_ref().map_or(1_000_000, |count| count.0.0 as u64);
        let options = upstream::Options { read_only: self.table.read_only, max_backlog };
        Ok(Some(Upstream::start(
            self.link(remote, Role::Cache, url, source),
            self.cache.clone(),
            store.clone(),
            options,
        )?))
    }

    /// justbuild sends no token, so neither do we.
    pub fn just_endpoint(&self, url: &Url) -> Result<targets::Endpoint> {
        let (is_tls, client) =
            (url.scheme() == "grpcs", GrpcCache::new(self.connection(url, Credentials::default())?, true));
        ensure!(
            !is_tls || self.files.authorities.is_some(),
            "justbuild uses TLS only with the setting upstream.ca_certificate"
        );
        Ok(targets::Endpoint {
            remote: Remote::grpc(client, self.cache.clone(), None),
            address: format!("{}:{}", url.host_str().unwrap_or_default(), url.port().context("its port is missing")?),
            instance: self.table.instance.as_ref().map(|name| name.0.0.clone()).unwrap_or_default(),
            tls: is_tls.then(|| self.files.clone()),
        })
    }

    pub fn executor(&self) -> Result<Option<Executor>> {
        let Some(Parsed(Place(url))) = &self.table.executor else { return Ok(None) };
        let ((credentials, source), instance) =
            (self.credentials(url)?, self.table.instance.as_ref().map(|name| name.0.0.clone()));
        // Executions hold their streams for long, and a server allows only so many on one connection.
        let remote = Remote::grpc(
            GrpcCache::new(self.connection(url, credentials.clone())?, true),
            self.cache.clone(),
            instance,
        );
        let most = self.table.max_executions.as_ref().map_or(500, |count| count.0.0);
        Ok(Some(Executor::new(
            self.link(remote, Role::Executor, url, source),
            self.connection(url, credentials)?,
            most,
        )))
    }
}

/// With where its credentials are from.
fn bucket(url: &Url, table: &S3Table) -> Result<(S3, String)> {
    let setting = |given: &Option<String>, variables: &[&str]| {
        given.clone().or_else(|| variables.iter().find_map(|name| variable(name)))
    };
    let region = setting(&table.region, &["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or("us-east-1".into());
    let (name, endpoint) = (
        url.host_str().unwrap_or_default().to_owned(),
        setting(&table.endpoint, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]),
    );
    // A name with a dot would not match Amazon's certificate as a host.
    let style = if endpoint.is_some() || name.contains('.') {
        rusty_s3::UrlStyle::Path
    } else {
        rusty_s3::UrlStyle::VirtualHost
    };
    let endpoint = Url::parse(&endpoint.unwrap_or(format!("https://s3.{region}.amazonaws.com"))).ok();
    let bucket = endpoint.and_then(|endpoint| rusty_s3::Bucket::new(endpoint, style, name, region).ok());
    let bucket = bucket.context("upstream.s3.endpoint must be such as https://HOST:PORT")?;
    let (credentials, source) = match (&table.access_key_id, &table.secret_access_key_file) {
        (Some(id), Some(path)) => {
            (Some(rusty_s3::Credentials::new(id, secret(path, "upstream.s3.secret_access_key_file")?)), "upstream.s3")
        }
        (None, None) => (rusty_s3::Credentials::from_env(), "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
        _ => bail!("upstream.s3.access_key_id and upstream.s3.secret_access_key_file go together"),
    };
    let source = advice(credentials.iter().map(|_| source).collect(), "upstream.s3.access_key_id")
        + ", and need s3:ListBucket too";
    let path = percent_encoding::percent_decode_str(url.path().trim_matches('/')).decode_utf8_lossy();
    Ok((S3 { bucket, prefix: if path.is_empty() { String::new() } else { format!("{path}/") }, credentials }, source))
}
