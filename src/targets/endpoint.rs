//! An execution service that justbuild's clients use directly. What they upload is there, and what they are promised
//! must be there too. Our own CAS is then only a stop on the way.

use super::value::TargetValue;
use super::{Error, Mode, Targets};
use crate::base::pem::ClientFiles;
use crate::cache::remote::{self, Remote};
use crate::cache::{Cache, Digest, Instance, Root};
use hashbrown::HashSet;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

pub struct Endpoint {
    pub remote: Remote,
    /// The service's HOST:PORT, as clients must write it.
    pub address: String,
    pub instance: Instance,
    pub tls: Option<ClientFiles>,
}

impl From<remote::Error> for Error {
    fn from(error: remote::Error) -> Self {
        Self::Unavailable(format!("cannot use just.execution_endpoint: {error}"))
    }
}

impl Endpoint {
    /// Whether the service has all artifacts of `value`. It answers for all below a native tree, but what is below a
    /// Directory message we must find out and ask for, level by level.
    pub(super) async fn has_artifacts(
        &self,
        cache: &Arc<Cache>,
        mode: Mode,
        value: &TargetValue,
    ) -> Result<bool, Error> {
        let mut needed: Vec<Digest> = Vec::new();
        let mut directories = Vec::new();
        for artifact in value.artifacts() {
            if artifact.is_directory_message(mode) {
                directories.push(artifact.digest);
            } else {
                needed.push(artifact.digest);
            }
        }

        let mut seen = HashSet::new();
        while !directories.is_empty() {
            let level = std::mem::take(&mut directories);
            needed.extend(&level);
            let not_cached = level.iter().filter(|digest| !cache.contains(digest)).copied().collect();
            let missing = self.remote.fetch(&self.instance, not_cached).await?;
            if !missing.is_empty() {
                return Ok(false);
            }
            for directory in level {
                for child in cache.children(Root::Directory(directory)).await? {
                    if !seen.insert(child) {
                        continue;
                    }
                    match child {
                        Root::Directory(digest) => directories.push(digest),
                        _ => needed.push(child.digest()),
                    }
                }
            }
        }
        needed.retain(|digest| !digest.is_empty());
        let missing = self.remote.find_missing(&self.instance, &needed).await?;
        Ok(missing.is_empty())
    }

    /// The flags that make an analyser use this service.
    pub(super) fn analyser_flags(&self) -> Vec<OsString> {
        // An analyser runs in a directory of its own.
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or(path.into()).into_os_string();
        let mut flags: Vec<OsString> = vec!["-r".into(), self.address.as_str().into()];
        if !self.instance.as_str().is_empty() {
            flags.extend(["--remote-instance-name".into(), self.instance.as_str().into()]);
        }
        let Some(tls) = &self.tls else { return flags };
        if let Some(authorities) = &tls.authorities {
            flags.extend(["--tls-ca-cert".into(), absolute(authorities)]);
        }
        if let Some((certificate, key)) = &tls.certificate_and_key {
            flags.extend(["--tls-client-cert".into(), absolute(certificate)]);
            flags.extend(["--tls-client-key".into(), absolute(key)]);
        }
        flags
    }
}

impl Targets {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        self.endpoint.as_ref()
    }

    /// Brings what a client has uploaded into our CAS, as far as the endpoint has it. Without an endpoint it does nothing.
    pub(super) async fn fetch_from_endpoint(&self, roots: &[Root]) -> Result<(), Error> {
        let Some(endpoint) = &self.endpoint else { return Ok(()) };
        Box::pin(endpoint.remote.fetch_closure(&endpoint.instance, roots)).await?;
        Ok(())
    }

    /// Puts `root` and all below it where clients look for it. Without an endpoint it is there already.
    pub(super) async fn upload_to_endpoint(&self, root: Root) -> Result<(), Error> {
        let Some(endpoint) = &self.endpoint else { return Ok(()) };
        let closure = Box::pin(self.cache.closure(vec![root])).await?;
        Box::pin(endpoint.remote.upload_all(&endpoint.instance, &closure.present)).await?;
        Ok(())
    }
}
