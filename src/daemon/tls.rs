//! The daemon's certificate, and those of its clients.

use crate::base::pem;
use crate::base::time::{DAY, timestamp};
use anyhow::{Context, Result, anyhow};
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde::Deserialize;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::{SubjectAltName, name::GeneralName};

/// How long before its expiry `status` warns of our certificate.
const EXPIRY_NOTICE: Duration = DAY.saturating_mul(14);

/// The `[tls]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Files {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
}

/// The daemon's side of TLS, as it was loaded from [`Files`].
pub struct Tls {
    pub config: Arc<ServerConfig>,
    /// The hosts that the certificate is good for.
    pub names: Vec<String>,
    /// When the certificate expires, as the time since the Unix epoch.
    expiry: Duration,
}

impl Tls {
    pub fn load(Files { certificate, key, client_ca }: &Files) -> Result<Self> {
        let chain = pem::certificates(certificate)?;
        let ours = Certificate::from_der(&chain[0])
            .map_err(|error| anyhow!("the certificate in {} is malformed: {error}", certificate.display()))?;
        let verifier = match client_ca {
            Some(path) => client_verifier(path)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mismatch =
            || format!("the key in {} does not go with the certificate in {}", key.display(), certificate.display());
        let mut config = ServerConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, pem::key(key)?)
            .with_context(mismatch)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            config: config.into(),
            names: alternative_names(&ours).into_iter().filter_map(host_name).collect(),
            expiry: ours.tbs_certificate().validity().not_after.to_unix_duration(),
        })
    }

    /// The line for `status` once the certificate's expiry is near.
    pub fn warning(&self, now: Duration) -> Option<String> {
        if now + EXPIRY_NOTICE <= self.expiry {
            return None;
        }
        let verb = if now < self.expiry { "expires" } else { "expired" };
        let time = timestamp(self.expiry.as_millis() as u64);
        Some(format!("the TLS certificate {verb} at {time}; replace it and reload"))
    }
}

/// Checks clients' certificates against the authorities in `path`. A client without one is let in, to bring a token.
fn client_verifier(path: &Path) -> Result<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    for authority in pem::certificates(path)? {
        roots.add(authority).with_context(|| format!("cannot use the authority in {}", path.display()))?;
    }
    let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), pem::provider());
    Ok(builder.allow_unauthenticated().build()?)
}

/// The common name and the DNS names in a client's certificate.
pub fn subjects(certificate: &CertificateDer<'_>) -> Arc<[String]> {
    let Ok(certificate) = Certificate::from_der(certificate) else { return Arc::default() };
    let mut subjects = Vec::new();
    if let Ok(Some(common_name)) = certificate.tbs_certificate().subject().common_name() {
        subjects.push(common_name.value().into_owned());
    }
    for name in alternative_names(&certificate) {
        if let GeneralName::DnsName(name) = name {
            subjects.push(name.to_string());
        }
    }
    subjects.into()
}

fn alternative_names(certificate: &Certificate) -> Vec<GeneralName> {
    match certificate.tbs_certificate().get_extension() {
        Ok(Some((_is_critical, SubjectAltName(names)))) => names,
        _ => Vec::new(),
    }
}

/// The host that an alternative name stands for, if it is a DNS name or an IP address.
fn host_name(name: GeneralName) -> Option<String> {
    match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let octets = octets.as_bytes();
            let address = match <[u8; 4]>::try_from(octets) {
                Ok(octets) => IpAddr::from(octets),
                Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?),
            };
            Some(address.to_string())
        }
        _ => None,
    }
}
