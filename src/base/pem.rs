//! Certificates and keys from PEM files, and the cryptography for them. No error repeats a file's content.

use super::files::read_text;
use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

/// The text of a PEM file, without the indentation and trailing spaces that pasting adds.
pub fn text(path: &Path) -> Result<String> {
    let text = read_text(path).with_context(|| format!("cannot read {} as PEM", path.display()))?;
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

/// The certificates in a PEM file, of which there must be at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text(path)?.as_bytes()).collect();
    let all = all.map_err(|_| anyhow!("{} is not valid PEM; it may be cut short", path.display()))?;
    ensure!(!all.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(all)
}

/// The private key in a PEM file.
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
    /// The authorities that we trust. `None` stands for the system's.
    pub authorities: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
}

impl ClientFiles {
    pub fn for_rustls(&self) -> Result<rustls::ClientConfig> {
        let authorities = match &self.authorities {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        let builder = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let Some((certificate_path, key_path)) = &self.certificate_and_key else {
            return Ok(builder.with_no_client_auth());
        };
        Ok(builder.with_client_auth_cert(certificates(certificate_path)?, key(key_path)?)?)
    }

    /// tonic takes the files' text. Each is parsed here first, because our errors name the file and its fault.
    pub fn for_tonic(&self) -> Result<ClientTlsConfig> {
        let tls = match &self.authorities {
            Some(path) => {
                certificates(path)?;
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(text(path)?))
            }
            None => ClientTlsConfig::new().with_native_roots(),
        };
        let Some((certificate_path, key_path)) = &self.certificate_and_key else { return Ok(tls) };
        certificates(certificate_path)?;
        key(key_path)?;
        Ok(tls.identity(Identity::from_pem(text(certificate_path)?, text(key_path)?)))
    }
}

/// The cryptography of all our TLS.
#[allow(deprecated, reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to compile")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
