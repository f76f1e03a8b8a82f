//! The daemon's certificate, and those of its clients.

use crate::base::pem;
use crate::base::time::{DAY, timestamp};
use anyhow::{Context, Result, anyhow};
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde::Deserialize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::{SubjectAltName, name::GeneralName};

const EXPIRY_NOTICE: Duration = DAY.saturating_mul(14);

/// The `[tls]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Files {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
}

pub struct Tls {
    pub config: Arc<ServerConfig>,
    /// The hosts that the certificate is good for.
    pub names: Vec<String>,
    expiry: Duration,
}

fn alternative_names(certificate: &Certificate) -> Vec<GeneralName> {
    certificate
        .tbs_certificate()
        .get_extension::<SubjectAltName>()
        .ok()
        .flatten()
        .map(|(_, names)| names.0)
        .unwrap_or_default()
}

fn dns_name(name: GeneralName) -> Option<String> {
    if let GeneralName::DnsName(name) = name { Some(name.to_string()) } else { None }
}

/// A client's common name and DNS names.
pub fn subjects(certificate: &CertificateDer<'_>) -> Arc<[String]> {
    let Ok(certificate) = Certificate::from_der(certificate) else { return Arc::default() };
    let common =
        certificate.tbs_certificate().subject().common_name().ok().flatten().map(|name| name.value().into_owned());
    common.into_iter().chain(alternative_names(&certificate).into_iter().filter_map(dns_name)).collect()
}

impl Tls {
    pub fn load(Files { certificate, key, client_ca }: &Files) -> Result<Self> {
        let chain = pem::certificates(certificate)?;
        let ours = Certificate::from_der(&chain[0])
            .map_err(|error| anyhow!("the certificate in {} is malformed: {error}", certificate.display()))?;
        let provider = pem::provider();
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                let added = pem::certificates(path)?.into_iter().try_for_each(|authority| roots.add(authority));
                added.with_context(|| format!("cannot use the authority in {}", path.display()))?;
                // Others bring a token.
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                    .allow_unauthenticated()
                    .build()?
            }
        };
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, pem::key(key)?);
        let mut config = config.with_context(|| {
            format!("the key in {} does not go with the certificate in {}", key.display(), certificate.display())
        })?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let host = |name| match name {
            GeneralName::IpAddress(octets) => match octets.as_bytes() {
                &[a, b, c, d] => Some(std::net::Ipv4Addr::new(a, b, c, d).to_string()),
                other => Some(std::net::Ipv6Addr::from(<[u8; 16]>::try_from(other).ok()?).to_string()),
            },
            name => dns_name(name),
        };
        let names = alternative_names(&ours).into_iter().filter_map(host).collect();
        Ok(Self {
            config: config.into(),
            names,
            expiry: ours.tbs_certificate().validity().not_after.to_unix_duration(),
        })
    }

    pub fn warning(&self, now: Duration) -> Option<String> {
        let (verb, time) =
            (if now < self.expiry { "expires" } else { "expired" }, timestamp(self.expiry.as_millis() as u64));
        (now + EXPIRY_NOTICE > self.expiry)
            .then(|| format!("the TLS certificate {verb} at {time}; replace it and reload"))
    }
}
