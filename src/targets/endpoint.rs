//! An execution service that justbuild's clients use directly. What they upload is there, and what they are promised
//! must be; our own CAS is then only on the way.

use super::{Error, Targets};
use crate::base::pem::ClientFiles;
use crate::cache::remote::{self, Remote};
use crate::cache::{Cache, Digest, Instance, Root};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

pub struct Endpoint {
    pub remote: Remote,
    /// HOST:PORT, as clients must write it.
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
    /// It answers for all below a native tree, but of a Directory we must ask for that too.
    pub(super) async fn has(
        &self,
        cache: &Arc<Cache>,
        mut all: Vec<Digest>,
        mut directories: Vec<Digest>,
    ) -> Result<bool, Error> {
        let (Self { remote, instance, .. }, mut seen) = (self, hashbrown::HashSet::new());
        while !directories.is_empty() {
            all.extend(&directories);
            let lacking = directories.iter().filter(|digest| !cache.contains(digest)).copied().collect();
            if !remote.fetch(instance, lacking).await?.is_empty() {
                return Ok(false);
            }
            for digest in std::mem::take(&mut directories) {
                for child in
                    cache.children(Root::Directory(digest)).await?.into_iter().filter(|child| seen.insert(*child))
                {
                    if matches!(child, Root::Directory(_)) { &mut directories } else { &mut all }.push(child.digest());
                }
            }
        }
        all.retain(|digest| !digest.is_empty());
        Ok(remote.find_missing(instance, &all).await?.is_empty())
    }

    pub(super) fn analyser_flags(&self) -> Vec<OsString> {
        // An analyser runs in a folder of its own.
        let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
        let mut flags = vec![("-r", self.address.clone().into())];
        flags.extend(
            (!self.instance.as_str().is_empty()).then(|| ("--remote-instance-name", self.instance.as_str().into())),
        );
        if let Some(ClientFiles { authorities, certificate_and_key }) = self.tls.clone() {
            flags.extend(authorities.map(|path| ("--tls-ca-cert", absolute(path))));
            flags.extend(certificate_and_key.into_iter().flat_map(|(certificate, key)| {
                [("--tls-client-cert", absolute(certificate)), ("--tls-client-key", absolute(key))]
            }));
        }
        flags.into_iter().flat_map(|(name, value): (_, PathBuf)| [name.into(), value.into()]).collect()
    }
}

impl Targets {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        self.endpoint.as_ref()
    }

    /// Brings what a client has uploaded into our CAS, as far as it is there.
    pub(super) async fn collect(&self, roots: &[Root]) -> Result<(), Error> {
        let Some(Endpoint { remote, instance, .. }) = &self.endpoint else { return Ok(()) };
        Ok(Box::pin(remote.fetch_closure(instance, roots)).await.map(drop)?)
    }

    /// Puts what is in our CAS where clients look for it.
    pub(super) async fn publish(&self, root: Root) -> Result<(), Error> {
        let Some(Endpoint { remote, instance, .. }) = &self.endpoint else { return Ok(()) };
        Box::pin(async { Ok(remote.upload_all(instance, &self.cache.closure(vec![root]).await?.present).await?) }).await
    }
}
