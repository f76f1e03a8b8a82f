//! What an asset goes by, the keys that follow from that, and the record that is stored under them.

use super::error::Error;
use super::qualifiers::Qualifiers;
use crate::cache::{self, Digest, DigestFunction, Instance, Root};
use crate::proto::reapi;
use prost::Message;

const MAX_URIS: usize = 100;

/// The name of an asset's record in the cache.
pub type AssetKey = [u8; 32];

/// What an asset goes by.
#[derive(Clone)]
pub struct Name {
    pub instance: Instance,
    pub is_directory: bool,
    pub uris: Vec<String>,
    pub qualifiers: Qualifiers,
    pub function: DigestFunction,
}

/// The stored form of an asset. Being protobuf, it can gain fields.
#[derive(Message)]
pub struct Asset {
    /// The blob or the root directory that is the asset.
    #[prost(message, optional, tag = 1)]
    pub digest: Option<reapi::Digest>,
    /// Further blobs that must be stored for the asset to be a hit.
    #[prost(message, repeated, tag = 2)]
    pub blobs: Vec<reapi::Digest>,
    /// Further directories that must be stored whole for the asset to be a hit.
    #[prost(message, repeated, tag = 3)]
    pub directories: Vec<reapi::Digest>,
    /// When the asset expires, since the Unix epoch.
    #[prost(uint64, optional, tag = 4)]
    pub expiry_ms: Option<u64>,
    /// When the asset was pushed or its download began, since the Unix epoch.
    #[prost(uint64, tag = 5)]
    pub stored_ms: u64,
}

impl Name {
    pub(super) fn check_uri_count(&self) -> Result<(), Error> {
        if !(1..=MAX_URIS).contains(&self.uris.len()) {
            return Err(Error::Invalid(format!("give 1 to {MAX_URIS} URIs")));
        }
        Ok(())
    }

    /// Hashes `parts` with the instance, the kind and the function. How the parts are chosen is part of the format.
    fn key<'a>(&'a self, parts: impl IntoIterator<Item = &'a str>) -> AssetKey {
        let kind = if self.is_directory { "directory" } else { "blob" };
        let mut hasher = blake3::Hasher::new();
        for part in [self.instance.as_str(), kind, self.function.name()].into_iter().chain(parts) {
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part.as_bytes());
        }
        hasher.finalize().into()
    }

    /// The key of the asset by one of its URIs.
    pub(super) fn key_of_uri(&self, uri: &str) -> AssetKey {
        self.key(["uri", uri].into_iter().chain(self.qualifiers.identity()))
    }

    /// The key of a blob by its checksum alone. Only a download is stored under it, since that was verified.
    pub(super) fn key_of_checksum(&self) -> Option<AssetKey> {
        if self.is_directory {
            return None;
        }
        let checksum = self.qualifiers.checksum_text()?;
        Some(self.key(["checksum", checksum]))
    }

    /// The key by which requests that are equal in all share one download. Nothing is stored under it.
    pub(super) fn key_of_request(&self) -> AssetKey {
        self.key(self.uris.iter().map(String::as_str).chain(self.qualifiers.all()))
    }

    /// The content that is the asset.
    pub(super) fn content_of(&self, asset: &Asset) -> Result<Root, cache::Error> {
        let digest = Digest::required(Some(self.function), asset.digest.as_ref(), "the digest")?;
        Ok(if self.is_directory { Root::Directory(digest) } else { Root::File(digest) })
    }

    /// The further content that the asset refers to.
    pub(super) fn references_of(&self, asset: &Asset) -> Result<Vec<Root>, cache::Error> {
        let mut roots = Vec::new();
        for wire in &asset.blobs {
            roots.push(Root::File(Digest::from_wire(Some(self.function), wire)?));
        }
        for wire in &asset.directories {
            roots.push(Root::Directory(Digest::from_wire(Some(self.function), wire)?));
        }
        Ok(roots)
    }
}
