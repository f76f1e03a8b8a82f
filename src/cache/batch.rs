//! Storing content that is wholly at hand: a batch of blobs, or one of our own records.

use super::{Cache, Digest, Error, Item};
use crate::base::background::blocking;
use crate::base::size::MIB;
use crate::storage::blobs::{Encoding, Key, Kind, Put};
use bytes::Bytes;
use std::sync::Arc;

/// The most content in one message. It leaves 1 MiB for digests and framing under gRPC's usual limit of 4 MiB.
pub const MAX_BATCH: u64 = 3 * MIB;
/// The first byte of an asset's name in the store. The other notes begin with a digest function, and none has this
/// number.
const ASSET_PREFIX: u8 = 0xff;

/// A blob that has arrived whole and is not verified yet.
pub struct Incoming {
    pub digest: Digest,
    pub data: Bytes,
    pub encoding: Encoding,
}

/// What the check of one blob in a batch has found.
enum Verdict {
    /// The blob is right, and is among those that are written.
    New,
    AlreadyStored,
    Refused(Error),
}

fn asset_name(name: &[u8]) -> Vec<u8> {
    [&[ASSET_PREFIX], name].concat()
}

impl Cache {
    /// Verifies and stores blobs. Each succeeds or fails by itself, and the outcomes are in their order.
    pub async fn put_blobs(self: &Arc<Self>, blobs: Vec<Incoming>) -> Vec<Result<(), Arc<Error>>> {
        let is_quick = self.is_quick_batch(&blobs);
        let has_zstd = blobs.iter().any(|blob| blob.encoding == Encoding::Zstd);
        let encoding = if has_zstd { Encoding::Zstd } else { Encoding::Plain };
        let cache = self.clone();
        let check = move || blobs.into_iter().map(|blob| cache.check_blob(blob)).collect::<Vec<_>>();
        let checked = if is_quick { check() } else { self.check_elsewhere(encoding, check).await };

        let mut puts = Vec::with_capacity(checked.len());
        let mut verdicts = Vec::with_capacity(checked.len());
        for outcome in checked {
            match outcome {
                Ok(Some(put)) => {
                    puts.push(put);
                    verdicts.push(Verdict::New);
                }
                Ok(None) => verdicts.push(Verdict::AlreadyStored),
                Err(error) => verdicts.push(Verdict::Refused(error)),
            }
        }
        let written = self.blobs.put(puts).await.map_err(|error| Arc::new(error.into()));
        let outcome = |verdict| match verdict {
            Verdict::New => written.clone(),
            Verdict::AlreadyStored => Ok(()),
            Verdict::Refused(error) => Err(Arc::new(error)),
        };
        verdicts.into_iter().map(outcome).collect()
    }

    /// Whether these blobs can be checked on a thread that answers calls.
    fn is_quick_batch(&self, blobs: &[Incoming]) -> bool {
        let mut total: u64 = 0;
        for blob in blobs {
            // There is no telling how much this one decodes to.
            if blob.digest.is_size_unknown() && blob.encoding == Encoding::Zstd {
                return false;
            }
            total = total.saturating_add(blob.digest.size.max(blob.data.len() as u64));
        }
        self.is_quick(total)
    }

    /// Stores a blob that we made ourselves, unless it is already there.
    pub async fn put_own_blob(&self, digest: Digest, data: Bytes) -> Result<(), Error> {
        if self.contains(&digest) {
            return Ok(());
        }
        let mut intake = self.begin_intake(Item::Blob(digest))?;
        let put = blocking(move || {
            intake.write(&[data], Encoding::Plain)?;
            intake.finish()
        })
        .await?;
        Ok(self.blobs.put(Vec::from_iter(put)).await?)
    }

    /// Verifies a blob and makes its record. Returns `None` if the blob is right and already stored. Wrong content is
    /// reported even then.
    fn check_blob(&self, blob: Incoming) -> Result<Option<Put>, Error> {
        let Incoming { mut digest, data, encoding } = blob;
        if digest.is_size_unknown() && encoding == Encoding::Plain {
            digest.size = data.len() as u64;
        }
        let needs_no_copy = encoding == Encoding::Plain
            && self.compression == Encoding::Plain
            && digest.size <= self.blobs.max_inline_size()
            && Digest::of(digest.hash.function(), &data) == digest;
        let put = if needs_no_copy {
            Some(Put::inline(digest.hash.key(Kind::Blob), data, encoding, digest.size)?)
        } else {
            let mut intake = self.begin_intake(Item::Blob(digest))?;
            intake.write(&[data], encoding)?;
            intake.finish()?
        };
        if put.is_some() && self.contains(&digest) {
            return Ok(None);
        }
        Ok(put)
    }

    /// Stores the record of an asset, replacing any of that name.
    pub(super) async fn put_asset(&self, name: &[u8], data: Bytes) -> Result<(), Error> {
        self.put_record(Key { kind: Kind::Note, name: &asset_name(name) }, data).await
    }

    pub(super) async fn get_asset(&self, name: &[u8]) -> Result<Option<Bytes>, Error> {
        self.get_record(Key { kind: Kind::Note, name: &asset_name(name) }).await
    }

    /// Stores one of our own records, replacing any of that key.
    pub(super) async fn put_record(&self, key: Key<'_>, data: Bytes) -> Result<(), Error> {
        let size = data.len() as u64;
        self.check_size(size)?;
        let put = if size <= self.blobs.max_inline_size() {
            Put::inline(key, data, Encoding::Plain, size)?
        } else {
            let mut draft = self.blobs.draft();
            let kind = key.kind;
            let name = key.name.to_vec();
            blocking(move || {
                draft.write(&[data])?;
                draft.finish(Key { kind, name: &name }, Encoding::Plain, size)
            })
            .await?
        };
        Ok(self.blobs.put(vec![put]).await?)
    }

    /// Reads one of our own records. A damaged one counts as absent.
    pub(super) async fn get_record(&self, key: Key<'_>) -> Result<Option<Bytes>, Error> {
        let Some(value) = self.blobs.get(key).await? else { return Ok(None) };
        match self.blobs.read(&value, 0..value.stored_length()).await.map_err(Error::from) {
            Ok(data) => Ok(Some(data)),
            Err(error) if error.is_absent() => Ok(None),
            Err(error) => Err(error),
        }
    }
}
