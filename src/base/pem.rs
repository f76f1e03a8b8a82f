//! Certificates and keys from PEM files, and the cryptography for them. No error repeats a file's content.

use super::files::read_text;
use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

/// Without the indentation and trailing spaces that pasting adds.
pub fn text(path: &Path) -> Result<String> {
    let text = read_text(path).with_context(|| format!("cannot read {} as PEM", path.display()))?;
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text(path)?.as_bytes()).collect();
    let all = all.map_err(|_| anyhow!("{} is not valid PEM; it may be cut short", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(all)
}

pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = text(path)?;
    ensure!(
        !text.contains("ENCRYPTED"),
        "the key in {} has a passphrase; remove it with `openssl pkey`",
        path.display()
    );
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| anyhow!("{} holds no private key in PEM form", path.display()))
}

/// How we know a server, and show ourselves to it.
#[derive(Clone, Default)]
pub struct ClientFiles {
    /// `None` stands for the system's.
    pub authorities: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
}

impl ClientFiles {
    pub fn for_rustls(&self) -> Result<rustls::ClientConfig> {
        let (mut roots, given) =
            (rustls::RootCertStore::empty(), self.authorities.as_deref().map(certificates).transpose()?);
        roots.add_parsable_certificates(given.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs));
        let builder = rustls::ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(match &self.certificate_and_key {
            Some((certificate, secret)) => {
                builder.with_root_certificates(roots).with_client_auth_cert(certificates(certificate)?, key(secret)?)?
            }
            None => builder.with_root_certificates(roots).with_no_client_auth(),
        })
    }

    pub fn for_tonic(&self) -> Result<ClientTlsConfig> {
        let checked_text = |path: &Path| certificates(path).and_then(|_| text(path));
        let tls = match &self.authorities {
            Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(checked_text(path)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        let Some((certificate, secret)) = &self.certificate_and_key else { return Ok(tls) };
        Ok(tls.identity(Identity::from_pem(checked_text(certificate)?, key(secret).and_then(|_| text(secret))?)))
    }
}

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to compile")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
