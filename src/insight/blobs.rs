//! A blob in the cache: whether it is there, and the end of its text.

use super::{Error, Insight};
use crate::cache::{Digest, Encoding, Part};

/// The end of a blob.
pub struct BlobTail {
    /// `None` if the bytes hold a NUL, and so are taken not to be text.
    pub text: Option<String>,
    /// How many bytes from the end were read.
    pub tail_bytes: u64,
    pub blob_bytes: u64,
}

impl Insight {
    /// Finds the stored blob that a person means by `[FUNCTION/]HASH/SIZE`. Tools show digests without their function.
    pub fn find_blob(&self, text: &str) -> Result<Digest, Error> {
        let cache = &self.sources.cache;
        match Digest::readings(text)?.into_iter().find(|digest| cache.contains(digest)) {
            Some(digest) => Ok(cache.sized(digest)),
            None => Err(Error::NoBlob(text.into())),
        }
    }

    /// Up to `max_bytes` from the end of a blob.
    pub async fn blob_tail(&self, digest: Digest, max_bytes: u64) -> Result<BlobTail, Error> {
        let tail_bytes = digest.size.min(max_bytes);
        let part = Part { offset: digest.size - tail_bytes, limit: None, encoding: Encoding::Plain };
        let mut download = self.sources.cache.open_part(&digest, part).await?;
        let mut data = Vec::new();
        while let Some(piece) = download.next().await? {
            data.extend_from_slice(&piece);
        }
        let text = if data.contains(&0) { None } else { Some(String::from_utf8_lossy(&data).into_owned()) };
        Ok(BlobTail { text, tail_bytes, blob_bytes: digest.size })
    }
}
