//! The Remote Asset API: content of the CAS by URI, pushed by a client or downloaded by us. docs/assets.md is its manual.

mod download;
#[cfg(test)]
mod fuzz;
mod hosts;
mod qualifiers;

pub use hosts::AllowedHost;
pub use qualifiers::Qualifiers;

use crate::base::clock::Clock;
use crate::base::flights::Flights;
use crate::cache::{self, Cache, Digest, DigestFunction, Instance, Item, Root};
use crate::proto::reapi;
use download::Downloader;
use prost::Message;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const MOST_URIS: usize = 100;
const MOST_DOWNLOADS: usize = 1000;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Only this and the next fail the call. The rest concern the asset.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Cache(Arc<cache::Error>),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    TooMuch(String),
    #[error("the download took more than {0:?}")]
    Late(Duration),
}

impl From<cache::Error> for Error {
    fn from(error: cache::Error) -> Self {
        Self::Cache(error.into())
    }
}

pub struct Options {
    pub allowed_hosts: Vec<AllowedHost>,
    pub max_size: u64,
    pub timeout: Duration,
    pub ca_certificate: Option<PathBuf>,
}

/// What an asset goes by.
#[derive(Clone)]
pub struct Name {
    pub instance: Instance,
    pub is_directory: bool,
    pub uris: Vec<String>,
    pub qualifiers: Qualifiers,
    pub function: DigestFunction,
}

/// The stored form. Being protobuf, it can gain fields.
#[derive(Message)]
pub struct Asset {
    #[prost(message, optional, tag = 1)]
    pub digest: Option<reapi::Digest>,
    #[prost(message, repeated, tag = 2)]
    pub blobs: Vec<reapi::Digest>,
    #[prost(message, repeated, tag = 3)]
    pub directories: Vec<reapi::Digest>,
    /// Since the Unix epoch.
    #[prost(uint64, optional, tag = 4)]
    pub expiry_ms: Option<u64>,
    #[prost(uint64, tag = 5)]
    pub stored_ms: u64,
}

pub struct Fetch {
    pub name: Name,
    /// Since the Unix epoch.
    pub oldest: Duration,
    pub timeout: Option<Duration>,
    pub may_download: bool,
}

/// With the URI that has led to it.
pub type Found = (String, Digest);
type Key = [u8; 32];

pub struct Assets {
    cache: Arc<Cache>,
    clock: Clock,
    downloader: Downloader,
    downloads: Flights<Key, Result<Found, Error>>,
}

impl Name {
    fn check(&self) -> Result<(), Error> {
        let is_fit = (1..=MOST_URIS).contains(&self.uris.len());
        is_fit.then_some(()).ok_or_else(|| Error::Invalid(format!("give 1 to {MOST_URIS} URIs")))
    }

    /// How the parts are chosen is part of the format.
    fn key<'a>(&'a self, parts: impl IntoIterator<Item = &'a str>) -> Key {
        let (mut hasher, kind) = (blake3::Hasher::new(), if self.is_directory { "directory" } else { "blob" });
        for part in [self.instance.as_str(), kind, self.function.name()].into_iter().chain(parts) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
        }
        hasher.finalize().into()
    }

    fn key_of_uri(&self, uri: &str) -> Key {
        self.key(["uri", uri].into_iter().chain(self.qualifiers.identity()))
    }

    /// Only a download is stored under it, since that was verified.
    fn key_of_checksum(&self) -> Option<Key> {
        self.qualifiers.checksum_text().filter(|_| !self.is_directory).map(|checksum| self.key(["checksum", checksum]))
    }

    fn roots(&self, asset: &Asset) -> Result<Vec<Root>, cache::Error> {
        let parse = |wire| Digest::from_wire(Some(self.function), wire);
        let own = Digest::required(Some(self.function), asset.digest.as_ref(), "the digest");
        let own = own.map(if self.is_directory { Root::Directory } else { Root::File });
        let (blobs, directories) = (asset.blobs.iter().map(parse), asset.directories.iter().map(parse));
        [own]
            .into_iter()
            .chain(blobs.map(|it| it.map(Root::File)))
            .chain(directories.map(|it| it.map(Root::Directory)))
            .collect()
    }
}

impl Assets {
    /// Downloads pass through `folder`.
    pub fn new(cache: Arc<Cache>, folder: PathBuf, options: Options, clock: Clock) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            downloader: Downloader::new(cache.clone(), folder, options)?,
            downloads: Flights::default(),
            cache,
            clock,
        }))
    }

    async fn is_whole(&self, roots: Vec<Root>) -> bool {
        self.cache.closure(roots).await.is_ok_and(|closure| closure.missing.is_empty())
    }

    /// What it refers to and is not here now will not be asked for later.
    pub async fn push(&self, name: Name, mut asset: Asset) -> Result<(), Error> {
        name.check()?;
        let references = name.roots(&asset)?.split_off(1);
        (asset.blobs, asset.directories, asset.stored_ms) =
            (Vec::new(), Vec::new(), self.clock.now().as_millis() as u64);
        for root in references {
            let list = if matches!(root, Root::File(_)) { &mut asset.blobs } else { &mut asset.directories };
            list.extend(self.is_whole(vec![root]).await.then(|| root.digest().to_wire()));
        }
        self.store(name.uris.iter().map(|uri| name.key_of_uri(uri)).collect(), &asset).await
    }

    async fn store(&self, keys: Vec<Key>, asset: &Asset) -> Result<(), Error> {
        let encoded = bytes::Bytes::from(asset.encode_to_vec());
        for key in keys {
            self.cache.put_asset(&key, encoded.clone()).await?;
        }
        Ok(())
    }

    /// A hit renews all that it names.
    async fn look_up(&self, name: &Name, key: Key, oldest: Duration) -> Result<Option<Digest>, Error> {
        let asset = self.cache.get_asset(&key).await?.and_then(|data| Asset::decode(data).ok());
        let is_current = |asset: &Asset| {
            Duration::from_millis(asset.stored_ms + 1) > oldest
                && asset.expiry_ms.is_none_or(|expiry| Duration::from_millis(expiry) > self.clock.now())
        };
        let Some(roots) = asset.filter(is_current).map(|asset| name.roots(&asset)).transpose()? else {
            return Ok(None);
        };
        let digest = roots[0].digest();
        Ok(self.is_whole(roots).await.then_some(digest))
    }

    pub async fn fetch(self: &Arc<Self>, request: Fetch) -> Result<Found, Error> {
        let name = &request.name;
        name.check()?;
        for uri in &name.uris {
            if let Some(digest) = self.look_up(name, name.key_of_uri(uri), request.oldest).await? {
                return Ok((uri.clone(), digest));
            }
        }
        // What has the checksum is right, whatever its age and origin.
        let hash = name.qualifiers.checksum()?.filter(|hash| hash.function() == name.function && !name.is_directory);
        let mut known =
            hash.and_then(|hash| Some(Digest { hash, size: self.cache.size_of(&Item::UnsizedBlob(hash))? }));
        if let (None, Some(key)) = (known, name.key_of_checksum()) {
            known = self.look_up(name, key, Duration::ZERO).await?;
        }
        if let Some(digest) = known {
            return Ok((name.uris[0].clone(), digest));
        }
        self.downloader.admit(&request)?;
        if self.downloads.count() >= MOST_DOWNLOADS {
            return Err(Error::TooMuch(format!("{MOST_DOWNLOADS} downloads are waiting, which is the limit")));
        }
        let shared_as = name.key(name.uris.iter().map(String::as_str).chain(name.qualifiers.all()));
        self.downloads.join(shared_as, self.clone().download(request)).await
    }

    async fn download(self: Arc<Self>, Fetch { name, timeout, .. }: Fetch) -> Result<Found, Error> {
        let stored_ms = self.clock.now().as_millis() as u64;
        let (uri, digest) = self.downloader.download(&name, timeout).await?;
        let keys = [name.key_of_uri(&uri)].into_iter().chain(name.key_of_checksum()).collect();
        self.store(keys, &Asset { digest: Some(digest.to_wire()), stored_ms, ..Default::default() }).await?;
        Ok((uri, digest))
    }
}
