//! The store's state, and reading from it.

use super::disk::{self, Disk, Wait};
use super::entry::Entry;
use super::error::Error;
use super::index::Index;
use super::key::{Fingerprint, Key, Secret};
use super::large::{LargeValue, Reader, Trash};
use super::limits::Limits;
use super::recency::Recency;
use super::record::Encoding;
use super::segment::Segment;
use super::space::{Charge, Space};
use super::tail::Log;
use crate::base::background::Notifier;
use crate::base::clock::Clock;
use crate::base::files::AtPath;
use crate::base::size::Size;
use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Locks are taken in this order: `evicting`, `syncing`, `log`, then any other.
pub struct Store {
    pub secret: Secret,
    pub limits: Limits,
    pub segment_folder: PathBuf,
    pub large_folder: PathBuf,
    pub recency_file: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub clock: Clock,

    pub index: Index,
    pub segments: RwLock<BTreeMap<u32, Arc<Segment>>>,
    pub large: Mutex<HashMap<Fingerprint, Arc<LargeValue>>>,
    pub log: Mutex<Log>,
    pub recency: Mutex<Recency>,
    pub syncing: Mutex<()>,
    pub evicting: Mutex<()>,

    pub space: Arc<Space>,
    pub _fixed_overhead: Charge,
    pub trash: Arc<Trash>,
    /// Rung when [`Store::trim`] has work.
    pub crowded: Notifier,
    /// What may be written before the disk's free space is measured again.
    pub disk_allowance: AtomicU64,

    pub evicted: AtomicU64,
    pub evicted_recent: AtomicU64,
    pub damaged: AtomicU64,
}

pub struct Value {
    /// Of the content once decompressed.
    pub size: u64,
    pub encoding: Encoding,
    pub content: Content,
}

pub enum Content {
    Inline(Bytes),
    Large(Arc<Reader>),
}

impl Value {
    pub fn stored_length(&self) -> u64 {
        match &self.content {
            Content::Inline(data) => data.len() as u64,
            Content::Large(reader) => reader.value.id.length,
        }
    }
}

/// Counts run from the store's opening.
pub struct Usage {
    pub max_size: u64,
    pub size: u64,
    pub entries: u64,
    pub evicted: u64,
    /// Evicted although they had been used in the three hours before.
    pub evicted_recent: u64,
    pub damaged: u64,
}

impl Store {
    pub fn renew(&self, key: Key<'_>) -> Option<u64> {
        self.index.renew(self.secret.fingerprint(key)).map(|entry| entry.shape.size())
    }

    /// In two passes: the second is then so tight that the processor fetches several entries of a large index at once.
    pub fn renew_all<'a>(&self, keys: impl Iterator<Item = Key<'a>>) -> Vec<Option<u64>> {
        self.index.renew_all(&keys.map(|key| self.secret.fingerprint(key)).collect::<Vec<_>>())
    }

    pub fn get(&self, fingerprint: Fingerprint, wait: Wait) -> Result<Option<Value>, Error> {
        // Another round is needed if the entry moved, or was dropped, between finding and reading it.
        while let Some(entry) = self.index.renew(fingerprint) {
            let found = if entry.shape.is_large() { self.open_large(&entry, wait) } else { self.read(&entry, wait) };
            if let Some(value) = found? {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    fn read(&self, entry: &Entry, wait: Wait) -> io::Result<Option<Value>> {
        let Some(segment) = self.segments.read().get(&entry.place.segment).cloned() else { return Ok(None) };
        match segment.read(entry, &self.secret, wait) {
            Ok((header, record)) => {
                let content = Content::Inline(record.slice(header.payload_start()..));
                Ok(Some(Value { size: header.size, encoding: header.encoding, content }))
            }
            Err(error) if wait == Wait::Yes && disk::is_damage(&error) => {
                self.drop_damaged(entry.fingerprint, &segment.path, |current| current.place == entry.place);
                Ok(None)
            }
            Err(error) => Err(error).at(&segment.path),
        }
    }

    fn open_large(&self, entry: &Entry, wait: Wait) -> io::Result<Option<Value>> {
        if wait == Wait::No {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let Some(value) = self.large.lock().get(&entry.fingerprint).cloned() else { return Ok(None) };
        match File::open(&value.file.path) {
            Ok(file) => {
                let (size, encoding, fingerprint) = (value.size, value.encoding, entry.fingerprint);
                Ok(Some(Value { size, encoding, content: Content::Large(Reader { fingerprint, value, file }.into()) }))
            }
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged_large(entry.fingerprint, &value);
                Ok(None)
            }
            Err(error) => Err(error).at(&value.file.path),
        }
    }

    pub fn read_large(&self, reader: &Reader, range: Range<u64>) -> Result<Bytes, Error> {
        match reader.read(range, Wait::Yes) {
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged_large(reader.fingerprint, &reader.value);
                Err(Error::Damaged)
            }
            outcome => Ok(outcome.at(&reader.value.file.path)?),
        }
    }

    /// The file goes to the trash, and without it the record counts as a removal at the next start.
    fn drop_damaged_large(&self, fingerprint: Fingerprint, value: &Arc<LargeValue>) {
        let _log = self.log.lock();
        let is_current = self.large.lock().get(&fingerprint).is_some_and(|current| Arc::ptr_eq(current, value));
        if self.forget_if(fingerprint, |_| is_current).is_some() {
            self.count_damage(&value.file.path);
        }
    }

    /// The segment's listing goes too, so that the next start reads the segment and passes over the damage.
    pub(super) fn drop_damaged(&self, fingerprint: Fingerprint, segment: &Path, same: impl FnOnce(&Entry) -> bool) {
        let _no_sync = self.syncing.lock();
        let mut log = self.log.lock();
        if self.forget_if(fingerprint, same).is_none() {
            return;
        }
        self.count_damage(segment);
        if log.head.as_ref().is_some_and(|head| head.segment.path == segment) {
            log.finish_head();
        }
        log.finished.iter_mut().filter(|done| done.segment.path == segment).for_each(|done| done.listing.spoil());
        // Should it stay, the record is only found damaged again.
        let _ = std::fs::remove_file(super::listing::path(segment));
    }

    fn count_damage(&self, file: &Path) {
        self.damaged.fetch_add(1, Relaxed);
        tracing::warn!(file = %file.display(), "dropped a damaged cache entry");
    }

    /// The once-a-second upkeep.
    pub fn tick(&self) -> Result<(), Error> {
        let synced = self.sync();
        self.keep_recency().and(synced)
    }

    pub fn close(&self) -> Result<(), Error> {
        self.log.lock().finish_head();
        self.trash.empty()?;
        match self.sync().and_then(|()| self.save_recency()) {
            // What was left unwritten only speeds up the next start.
            Err(error @ Error::DiskFull(_)) => tracing::warn!(%error, "cannot save the cache's bookkeeping"),
            outcome => outcome?,
        }
        Ok(())
    }

    pub fn losses(&self) -> u64 {
        self.evicted.load(Relaxed) + self.damaged.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        Usage {
            max_size: self.limits.max_size,
            size: self.space.used(),
            entries: self.index.count() as u64,
            evicted: self.evicted.load(Relaxed),
            evicted_recent: self.evicted_recent.load(Relaxed),
            damaged: self.damaged.load(Relaxed),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let (recent, damaged) = (self.evicted_recent.load(Relaxed), self.damaged.load(Relaxed));
        let mut warnings = Vec::new();
        if let Ok((free, floor)) = self.measure_disk()
            && free < floor + floor / 2
        {
            let (free, floor) = (Size(free), Size(floor));
            warnings.push(format!(
                "the disk is full or nearly so: it has {free} free, and uploads are refused below {floor}"
            ));
        }
        if recent > 0 {
            warnings.push(format!(
                "the cache is too small: {recent} entries were evicted within three hours of use; raise cache.max_size"
            ));
        }
        if damaged > 0 {
            warnings.push(format!("{damaged} damaged cache entries were dropped; check the disk"));
        }
        warnings
    }
}
