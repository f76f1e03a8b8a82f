//! Certificates and keys from PEM files, and the cryptography for them. No error repeats a file's content.

use super::files::read_text;
use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::Path;
use std::sync::Arc;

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

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to compile")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
