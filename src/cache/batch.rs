//! Storing content that is wholly at hand.

use super::intake::Intake;
use super::{Cache, Digest, Error, Item};
use crate::base::background::blocking;
use crate::base::size::KIB;
use crate::storage::blobs::{Encoding, Key, Kind, Put};
use bytes::Bytes;
use std::sync::Arc;

/// Checking this much takes about as long as handing it to another thread.
const QUICK: u64 = 64 * KIB;
/// No digest function has this number.
const ASSET: u8 = 0xff;

pub struct Incoming {
    pub digest: Digest,
    pub data: Bytes,
    pub encoding: Encoding,
}

impl Cache {
    /// Whether so much content can be checked on a thread that answers calls.
    pub(super) fn is_quick(&self, size: u64) -> bool {
        size <= QUICK.min(self.blobs.inline_limit() / 2)
    }

    /// Runs `work` on another thread, and if it decodes zstd, only a few at a time.
    pub(super) async fn check_elsewhere<T: Send + 'static>(
        &self,
        decodes: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let turn = if decodes { self.verifiers.clone().acquire_owned().await.ok() } else { None };
        blocking(move || (work(), turn).0).await
    }

    /// Verifies and stores blobs. Each succeeds or fails by itself, and the outcomes are in their order.
    pub async fn put_blobs(self: &Arc<Self>, blobs: Vec<Incoming>) -> Vec<Result<(), Arc<Error>>> {
        let work =
            blobs.iter().fold(0, |sum: u64, blob| sum.saturating_add(blob.digest.size.max(blob.data.len() as u64)));
        let is_unbounded = blobs.iter().any(|blob| blob.digest.is_size_unknown() && blob.encoding == Encoding::Zstd);
        let (decodes, cache) = (blobs.iter().any(|blob| blob.encoding == Encoding::Zstd), self.clone());
        let check = move || blobs.into_iter().map(|blob| cache.check_blob(blob)).collect::<Vec<_>>();
        let checked =
            if self.is_quick(work) && !is_unbounded { check() } else { self.check_elsewhere(decodes, check).await };

        let (mut puts, mut is_new) = (Vec::with_capacity(checked.len()), Vec::with_capacity(checked.len()));
        for outcome in checked {
            is_new.push(outcome.map(|put| put.map(|put| puts.push(put)).is_some()));
        }
        let stored = self.blobs.put(puts).await.map_err(|error| Arc::new(error.into()));
        is_new.into_iter().map(|is_new| if is_new? { stored.clone() } else { Ok(()) }).collect()
    }

    /// For blobs that we made ourselves.
    pub async fn put_own_blob(&self, digest: Digest, data: Bytes) -> Result<(), Error> {
        if self.contains(&digest) {
            return Ok(());
        }
        let mut intake = Intake::new(self, Item::Blob(digest))?;
        let put = blocking(move || intake.write(&[data], Encoding::Plain).and_then(|()| intake.finish())).await?;
        Ok(self.blobs.put(put.into_iter().collect()).await?)
    }

    /// `None` if the blob is right and already there. Wrong content is reported even then.
    fn check_blob(&self, Incoming { digest, data, encoding }: Incoming) -> Result<Option<Put>, Error> {
        let is_plain_native = digest.is_size_unknown() && encoding == Encoding::Plain;
        let digest = Digest { size: if is_plain_native { data.len() as u64 } else { digest.size }, ..digest };
        let needs_no_copy = encoding == Encoding::Plain
            && self.compression == Encoding::Plain
            && digest.size <= self.blobs.inline_limit()
            && Digest::of(digest.hash.function(), &data) == digest;
        let put = if needs_no_copy {
            Some(Put::inline(digest.hash.key(Kind::Blob), data, encoding, digest.size)?)
        } else {
            let mut intake = Intake::new(self, Item::Blob(digest))?;
            intake.write(&[data], encoding)?;
            intake.finish()?
        };
        Ok(put.filter(|_| !self.contains(&digest)))
    }

    pub async fn put_asset(&self, name: &[u8], data: Bytes) -> Result<(), Error> {
        self.put_record(Key { kind: Kind::Note, name: &[&[ASSET], name].concat() }, data).await
    }

    pub async fn get_asset(&self, name: &[u8]) -> Result<Option<Bytes>, Error> {
        self.get_record(Key { kind: Kind::Note, name: &[&[ASSET], name].concat() }).await
    }

    /// Stores one of our own records, replacing any of that key.
    pub(super) async fn put_record(&self, key: Key<'_>, data: Bytes) -> Result<(), Error> {
        let size = data.len() as u64;
        self.check_size(size)?;
        let put = if size <= self.blobs.inline_limit() {
            Put::inline(key, data, Encoding::Plain, size)?
        } else {
            let (mut draft, kind, name) = (self.blobs.draft(), key.kind, key.name.to_vec());
            blocking(move || {
                draft.write(&[data])?;
                draft.finish(Key { kind, name: &name }, Encoding::Plain, size)
            })
            .await?
        };
        Ok(self.blobs.put(vec![put]).await?)
    }

    pub(super) async fn get_record(&self, key: Key<'_>) -> Result<Option<Bytes>, Error> {
        let Some(value) = self.blobs.get(key).await? else { return Ok(None) };
        match self.blobs.read(&value, 0..value.stored_length()).await.map_err(Error::from) {
            Err(error) if error.is_absent() => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}
