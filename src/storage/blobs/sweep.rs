//! Removing entries by their content.

use super::append::Put;
use super::disk::{self, Wait};
use super::error::Error;
use super::index::SHARDS;
use super::key::{Fingerprint, Key, Kind};
use super::store::Store;
use crate::base::files::{self, AtPath};
use bytes::Bytes;
use std::fs::File;

impl Store {
    /// A removal is small, and is what frees a full disk of poison, so it may use the disk's floor.
    pub fn remove(&self, keys: &[Key<'_>]) -> Result<(), Error> {
        for keys in keys.chunks(16) {
            let puts = keys.iter().map(|&key| Put::removal(key)).collect::<Result<Vec<_>, _>>()?;
            let charge = self.reserve_within_max_size(puts.iter().map(Put::cost).sum())?;
            self.append(&mut self.log.lock(), &puts.iter().collect::<Vec<_>>(), charge)?;
        }
        Ok(())
    }

    /// Makes all that is absent now stay absent. An entry that eviction had just dropped got no removal record, so its
    /// segment must be gone for good too.
    pub fn sync_removals(&self) -> Result<(), Error> {
        drop(self.evicting.lock());
        files::sync_folder(&self.segment_folder)?;
        self.sync()
    }

    /// Gives `is_bad` the name and stored bytes of each entry of `kind`, without counting that as a use. Returns how
    /// many it removed.
    pub fn remove_where(&self, kind: Kind, is_bad: impl Fn(&[u8], Bytes) -> bool) -> Result<u64, Error> {
        let mut removed = 0;
        for shard in 0..SHARDS {
            let (mut fingerprints, mut names) = (Vec::new(), Vec::new());
            self.index.scan_shard(shard, |entry| {
                fingerprints.extend((entry.shape.kind() == kind).then_some(entry.fingerprint))
            });
            for fingerprint in fingerprints {
                let found = self.read_unused(fingerprint)?;
                names.extend(found.and_then(|(name, content)| is_bad(&name, content).then_some(name)));
            }
            self.remove(&names.iter().map(|name| Key { kind, name }).collect::<Vec<_>>())?;
            removed += names.len() as u64;
        }
        Ok(removed)
    }

    /// `None` if it has gone, or is damaged and so will never be served.
    fn read_unused(&self, fingerprint: Fingerprint) -> Result<Option<(Vec<u8>, Bytes)>, Error> {
        while let Some(entry) = self.index.peek(fingerprint) {
            // Eviction has moved it meanwhile.
            let Some(segment) = self.segments.read().get(&entry.place.segment).cloned() else { continue };
            let large = self.large.lock().get(&fingerprint).filter(|_| entry.shape.is_large()).cloned();
            let read = segment.read(&entry, &self.secret, Wait::Yes).and_then(|(header, record)| {
                let content = match large {
                    Some(value) => value.id.read(&File::open(&value.file.path)?, 0..value.id.length, Wait::Yes)?,
                    None => record.slice(header.payload_start()..),
                };
                Ok((header.key(&record).name.into(), content))
            });
            return match read {
                Err(error) if disk::is_damage(&error) => Ok(None),
                outcome => Ok(Some(outcome.at(&segment.path)?)),
            };
        }
        Ok(None)
    }
}
