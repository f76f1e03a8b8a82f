//! The Remote Asset API: content of the CAS by URI, pushed by a client or downloaded by us. docs/assets.md is its
//! manual.
//!
//! [`Assets`] keeps a small record for each asset in the local cache, under the keys that `name.rs` makes of a
//! request's URIs and `qualifiers.rs`. On a miss, `download.rs` gets the content from a host that `hosts.rs` allows, by
//! way of a file of `spool.rs`.

mod download;
mod error;
#[cfg(test)]
mod fuzz;
mod hosts;
mod name;
mod qualifiers;
mod spool;

pub use download::{FoundAsset, Options};
pub use error::Error;
pub use hosts::AllowedHost;
pub use name::{Asset, Name};
pub use qualifiers::Qualifiers;

use crate::base::clock::Clock;
use crate::base::flights::Flights;
use crate::base::text::quote;
use crate::cache::{Cache, Digest, Item, Root};
use bytes::Bytes;
use download::{Downloader, web_url};
use name::AssetKey;
use prost::Message;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// The most downloads that run or wait.
const MAX_DOWNLOADS: usize = 1000;

/// A request for an asset.
pub struct Fetch {
    pub name: Name,
    /// Assets that were stored before this time, since the Unix epoch, are no hits.
    pub oldest: Duration,
    pub timeout: Option<Duration>,
    /// Whether the caller's permissions allow a download.
    pub may_download: bool,
}

impl Fetch {
    /// Checks that the request can lead to a download. The error says why it cannot.
    fn check_downloadable(&self) -> Result<(), Error> {
        const UNKNOWN: &str = "no such asset has been pushed, or its content has been evicted";
        if !self.name.uris.iter().any(|uri| web_url(uri).is_some()) {
            return Err(Error::NotFound(UNKNOWN.into()));
        }
        if self.name.is_directory {
            return Err(Error::NotFound(format!("{UNKNOWN}; directories are not downloaded")));
        }
        if let Some(qualifier) = self.name.qualifiers.unsupported() {
            return Err(Error::Invalid(format!("a download cannot honour the qualifier {}", quote(qualifier))));
        }
        if !self.may_download {
            let why = "it is not in the cache, and a download needs the permission `write` or `execute`";
            return Err(Error::Denied(why.into()));
        }
        Ok(())
    }
}

/// The assets of all instances.
pub struct Assets {
    cache: Arc<Cache>,
    clock: Clock,
    downloader: Downloader,
    downloads: Flights<AssetKey, Result<FoundAsset, Error>>,
}

impl Assets {
    /// Downloads pass through files in `spool_directory`.
    pub fn new(
        cache: Arc<Cache>,
        spool_directory: PathBuf,
        options: Options,
        clock: Clock,
    ) -> anyhow::Result<Arc<Self>> {
        let downloader = Downloader::new(cache.clone(), spool_directory, options)?;
        Ok(Arc::new(Self { cache, clock, downloader, downloads: Flights::default() }))
    }

    fn now_ms(&self) -> u64 {
        self.clock.now().as_millis() as u64
    }

    /// Whether all that goes with `roots` is stored. This renews it.
    async fn is_whole(&self, roots: Vec<Root>) -> bool {
        self.cache.closure(roots).await.is_ok_and(|closure| closure.missing.is_empty())
    }

    /// Stores an asset under each of its URIs. What it refers to and is not here now will not be required later.
    pub async fn push(&self, name: Name, mut asset: Asset) -> Result<(), Error> {
        name.check_uri_count()?;
        // The content need not be here yet, but its digest must be right.
        name.content_of(&asset)?;
        let references = name.references_of(&asset)?;
        asset.stored_ms = self.now_ms();
        asset.blobs.clear();
        asset.directories.clear();
        for root in references {
            if self.is_whole(vec![root]).await {
                let list = if matches!(root, Root::File(_)) { &mut asset.blobs } else { &mut asset.directories };
                list.push(root.digest().to_wire());
            }
        }
        let keys = name.uris.iter().map(|uri| name.key_of_uri(uri)).collect();
        self.store(keys, &asset).await
    }

    async fn store(&self, keys: Vec<AssetKey>, asset: &Asset) -> Result<(), Error> {
        let encoded = Bytes::from(asset.encode_to_vec());
        for key in keys {
            self.cache.put_asset(&key, encoded.clone()).await?;
        }
        Ok(())
    }

    /// The digest of the asset under `key`, if that is current and whole. A hit renews all that it names.
    async fn look_up(&self, name: &Name, key: AssetKey, oldest: Duration) -> Result<Option<Digest>, Error> {
        let Some(record) = self.cache.get_asset(&key).await? else { return Ok(None) };
        let Ok(asset) = Asset::decode(record) else { return Ok(None) };
        // The stored time is rounded down to a millisecond.
        let is_too_old = Duration::from_millis(asset.stored_ms + 1) <= oldest;
        let has_expired = asset.expiry_ms.is_some_and(|expiry| Duration::from_millis(expiry) <= self.clock.now());
        if is_too_old || has_expired {
            return Ok(None);
        }
        let content = name.content_of(&asset)?;
        let mut roots = vec![content];
        roots.extend(name.references_of(&asset)?);
        let is_whole = self.is_whole(roots).await;
        Ok(is_whole.then_some(content.digest()))
    }

    /// The stored blob that has the request's checksum. It is the right one, whatever its age and origin.
    async fn look_up_by_checksum(&self, name: &Name) -> Result<Option<Digest>, Error> {
        if let Some(hash) = name.qualifiers.checksum()?
            && hash.function() == name.function
            && !name.is_directory
            && let Some(size) = self.cache.size_of(&Item::UnsizedBlob(hash))
        {
            return Ok(Some(Digest { hash, size }));
        }
        match name.key_of_checksum() {
            Some(key) => self.look_up(name, key, Duration::ZERO).await,
            None => Ok(None),
        }
    }

    /// Finds an asset by its URIs, then by its checksum, and downloads it if it is not here.
    pub async fn fetch(self: &Arc<Self>, request: Fetch) -> Result<FoundAsset, Error> {
        let name = &request.name;
        name.check_uri_count()?;
        for uri in &name.uris {
            if let Some(digest) = self.look_up(name, name.key_of_uri(uri), request.oldest).await? {
                return Ok(FoundAsset { uri: uri.clone(), digest });
            }
        }
        if let Some(digest) = self.look_up_by_checksum(name).await? {
            return Ok(FoundAsset { uri: name.uris[0].clone(), digest });
        }
        request.check_downloadable()?;
        if self.downloads.count() >= MAX_DOWNLOADS {
            return Err(Error::TooMuch(format!("{MAX_DOWNLOADS} downloads are waiting, which is the limit")));
        }
        let key = name.key_of_request();
        self.downloads.join(key, self.clone().download(request)).await
    }

    /// Downloads an asset, and stores it under the URI that worked and under its checksum.
    async fn download(self: Arc<Self>, request: Fetch) -> Result<FoundAsset, Error> {
        let name = &request.name;
        let stored_ms = self.now_ms();
        let found = self.downloader.download(name, request.timeout).await?;
        let mut keys = vec![name.key_of_uri(&found.uri)];
        if let Some(key) = name.key_of_checksum() {
            keys.push(key);
        }
        let asset = Asset { digest: Some(found.digest.to_wire()), stored_ms, ..Default::default() };
        self.store(keys, &asset).await?;
        Ok(found)
    }
}
