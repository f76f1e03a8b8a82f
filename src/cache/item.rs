//! The things that are uploaded and downloaded as streams of bytes.

use super::{Digest, Hash};
use crate::base::text::quote;
use crate::storage::blobs::{Key, Kind};
use std::fmt;

/// Something that is uploaded and downloaded as a stream of bytes.
#[derive(Clone)]
pub enum Item {
    Blob(Digest),
    /// A blob as HTTP names it, without its size.
    UnsizedBlob(Hash),
    /// Opaque content under a name that the client chose.
    Value(Vec<u8>),
}

impl Item {
    /// The item's key in the blob store.
    pub(super) fn key(&self) -> Key<'_> {
        match self {
            Self::Blob(Digest { hash, .. }) | Self::UnsizedBlob(hash) => hash.key(Kind::Blob),
            Self::Value(name) => Key { kind: Kind::Value, name },
        }
    }

    /// The hash that the content must have. A value has none.
    pub(super) fn hash(&self) -> Option<&Hash> {
        match self {
            Self::Blob(Digest { hash, .. }) | Self::UnsizedBlob(hash) => Some(hash),
            Self::Value(_) => None,
        }
    }

    /// The size that the content must have, if the item's name tells it.
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Blob(digest) if !digest.is_size_unknown() => Some(digest.size),
            _ => None,
        }
    }

    /// Whether content of this size can be the item.
    pub(super) fn fits(&self, size: u64) -> bool {
        match self {
            Self::Blob(digest) => digest.fits(size),
            Self::UnsizedBlob(_) | Self::Value(_) => true,
        }
    }

    /// Whether this is the empty blob, which is always present and never stored.
    pub(super) fn is_empty_blob(&self) -> bool {
        self.fits(0) && self.hash().is_some_and(Hash::is_of_nothing)
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blob(digest) => write!(f, "blob {digest}"),
            Self::UnsizedBlob(hash) => write!(f, "blob {hash}"),
            Self::Value(name) => write!(f, "value {}", quote(&String::from_utf8_lossy(name))),
        }
    }
}
