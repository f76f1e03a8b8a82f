//! The writing end of the log: appending records, finishing segments and making both durable.

use super::entry::{Entry, Place, Shape, Stamp};
use super::error::Error;
use super::key::{Fingerprint, Key, MAX_KEY_LENGTH};
use super::large::LargeValue;
use super::limits::{RECORD_OVERHEAD, SEGMENT_OVERHEAD};
use super::listing::{Listing, Row};
use super::record::{Encoding, Form, HEADER_LENGTH, Header};
use super::segment::{self, PREAMBLE_LENGTH, Segment};
use super::space::Charge;
use super::store::Store;
use super::tail::{Log, Unlisted};
use crate::base::files::{self, AtPath};
use bytes::Bytes;
use std::fs::File;
use std::io::{self, IoSlice};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

/// A record that is ready to be appended.
pub struct Put {
    header: Header,
    name: Bytes,
    payload: Bytes,
    large: Option<Arc<LargeValue>>,
    /// Set when this is eviction's copy of a record, which counts only while the original does.
    original: Option<Place>,
}

impl Put {
    fn new(key: Key<'_>, form: Form, payload: Bytes, encoding: Encoding, size: u64) -> Result<Self, Error> {
        if key.name.len() > MAX_KEY_LENGTH {
            return Err(Error::KeyTooLong(key.name.len()));
        }
        if size > Shape::MAX_SIZE || HEADER_LENGTH + key.name.len() + payload.len() > Shape::MAX_LENGTH {
            return Err(io::Error::other("the value is too long for a record; this is a bug").into());
        }
        let header = Header {
            kind: key.kind,
            form,
            encoding,
            size,
            used: Stamp::default(),
            name_length: key.name.len() as u16,
            payload_length: payload.len() as u32,
            payload_checksum: crc32fast::hash(&payload),
        };
        Ok(Self { header, name: Bytes::copy_from_slice(key.name), payload, large: None, original: None })
    }

    /// `size` is that of `data` once decompressed.
    pub fn inline(key: Key<'_>, data: Bytes, encoding: Encoding, size: u64) -> Result<Self, Error> {
        Self::new(key, Form::Inline, data, encoding, size)
    }

    pub(super) fn large(key: Key<'_>, value: LargeValue) -> Result<Self, Error> {
        let put = Self::new(key, Form::Large, Bytes::copy_from_slice(&value.id.encode()), value.encoding, value.size)?;
        Ok(Self { large: Some(Arc::new(value)), ..put })
    }

    pub(super) fn removal(key: Key<'_>) -> Result<Self, Error> {
        Self::new(key, Form::Removal, Bytes::new(), Encoding::Plain, 0)
    }

    pub(super) fn copy(entry: &Entry, header: Header, record: Bytes, large: Option<Arc<LargeValue>>) -> Self {
        let (name, payload) = (record.slice_ref(header.key(&record).name), record.slice(header.payload_start()..));
        Self { header: Header { used: entry.used, ..header }, name, payload, large, original: Some(entry.place) }
    }

    fn key(&self) -> Key<'_> {
        Key { kind: self.header.kind, name: &self.name }
    }

    /// What it adds to the log on disk.
    pub(super) fn cost(&self) -> u64 {
        self.header.record_length() as u64 + RECORD_OVERHEAD
    }

    fn weight(&self) -> u64 {
        self.cost() + self.large.as_ref().map_or(0, |value| value.id.length)
    }
}

impl Store {
    /// If this fails, some of the records may still have been stored.
    pub fn put(&self, puts: &[&Put]) -> Result<(), Error> {
        // In parts, so that a call never needs more room at once than a segment's worth.
        let mut rest = puts;
        while !rest.is_empty() {
            let part = take_weight(&mut rest, self.limits.segment, Put::cost);
            let charge = self.reserve(part.iter().map(|put| put.cost()).sum())?;
            self.append(&mut self.log.lock(), part, charge)?;
        }
        Ok(())
    }

    pub(super) fn append(&self, log: &mut Log, puts: &[&Put], mut charge: Charge) -> Result<(), Error> {
        // A copy behind a newer record of its key would win at the next start.
        let is_current = |put: &&Put| match put.original {
            Some(place) => self.index.peek(self.secret.fingerprint(put.key())).is_some_and(|now| now.place == place),
            None => true,
        };
        let puts: Vec<_> = puts.iter().copied().filter(is_current).collect();
        let mut rest = &puts[..];
        while !rest.is_empty() {
            let mut head = match log.head.take() {
                Some(head) => head,
                None => self.start_segment(log)?,
            };
            let run = take_weight(&mut rest, self.limits.segment - head.weight, Put::weight);
            let outcome = self.write_run(&mut head, run, &mut charge);
            // After a failure the file's end is in doubt, so nothing more goes behind it.
            let finished = head.weight >= self.limits.segment || (outcome.is_err() && !head.listing.is_empty());
            (log.head, log.head_is_unsynced) = (Some(head), true);
            if finished {
                log.finish_head();
            }
            outcome?;
            let new_files = run.iter().filter(|put| put.original.is_none()).filter_map(|put| put.large.as_ref());
            log.unsynced_files.extend(new_files.map(Arc::downgrade));
        }
        Ok(())
    }

    fn start_segment(&self, log: &mut Log) -> Result<Unlisted, Error> {
        let (number, charge) = (log.next_segment, self.space.charge(SEGMENT_OVERHEAD));
        let path = segment::path(&self.segment_folder, number);
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path).at(&path)?;
        self.disk.write(&file, &mut [IoSlice::new(&segment::preamble(&self.secret))], 0).at(&path)?;
        let segment = Arc::new(Segment { number, path, file, charge: charge.into() });
        self.segments.write().insert(number, segment.clone());
        (log.next_segment, log.has_new_segment) = (number + 1, true);
        Ok(Unlisted { segment, length: PREAMBLE_LENGTH, listing: Listing::default(), weight: 0 })
    }

    /// Writes records together, and only then shows them in the index.
    fn write_run(&self, head: &mut Unlisted, run: &[&Put], charge: &mut Charge) -> io::Result<()> {
        let mut headers = Vec::with_capacity(run.iter().map(|put| put.header.payload_start()).sum());
        let (mut entries, mut offset) = (Vec::with_capacity(run.len()), head.length);
        for put in run {
            let (place, shape) = (Place { segment: head.segment.number, offset }, put.header.shape());
            let used = if put.original.is_some() { put.header.used } else { self.index.stamp(shape) };
            Header { used, ..put.header }.encode(&put.name, &self.secret, place, &mut headers);
            entries.push(Entry { fingerprint: self.secret.fingerprint(put.key()), used, place, shape });
            offset += shape.record_length() as u32;
        }
        let (mut slices, mut rest) = (Vec::with_capacity(2 * run.len()), &headers[..]);
        for put in run {
            let header;
            (header, rest) = rest.split_at(put.header.payload_start());
            slices.extend([IoSlice::new(header), IoSlice::new(&put.payload)]);
        }
        let Segment { file, path, .. } = &*head.segment;
        if let Err(error) = self.disk.write(file, &mut slices, head.length.into()) {
            // Should this fail too, the next start drops the torn tail.
            let _ = file.set_len(head.length.into());
            return Err(error).at(path);
        }
        head.segment.charge.lock().absorb(charge, run.iter().map(|put| put.cost()).sum());
        head.length = offset;
        for (put, entry) in run.iter().zip(entries) {
            head.weight += put.weight();
            head.listing.push(self.publish(put, entry));
        }
        Ok(())
    }

    fn publish(&self, put: &Put, entry: Entry) -> Row {
        if put.header.form == Form::Removal {
            self.forget_if(entry.fingerprint, |_| true);
            return Row::Removal(entry);
        }
        if put.original.is_some() {
            // The stamp stays, since the entry may have been renewed during the copy.
            self.index.update(entry.fingerprint, |current| current.place = entry.place);
        } else if let Some(value) = &put.large {
            self.set_large(entry.fingerprint, Some(value.clone()));
            self.index.insert(entry);
        } else if self.index.insert(entry).is_some_and(|old| old.shape.is_large()) {
            self.set_large(entry.fingerprint, None);
        }
        put.large.as_ref().map_or(Row::Inline(entry), |value| Row::Large(entry, value.id, value.encoding))
    }

    /// The caller holds the log.
    pub(super) fn forget_if(&self, fingerprint: Fingerprint, condition: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let removed = self.index.remove_if(fingerprint, condition)?;
        if removed.shape.is_large() {
            self.set_large(fingerprint, None);
        }
        Some(removed)
    }

    fn set_large(&self, fingerprint: Fingerprint, value: Option<Arc<LargeValue>>) {
        let mut large = self.large.lock();
        large.remove(&fingerprint).inspect(|old| old.file.indexed.store(false, Relaxed));
        if let Some(value) = value {
            value.file.indexed.store(true, Relaxed);
            large.insert(fingerprint, value);
        }
    }

    /// Makes all that was appended so far durable, then writes the listings of finished segments.
    pub fn sync(&self) -> Result<(), Error> {
        use std::mem::take;
        let _one_at_a_time = self.syncing.lock();
        let mut log = self.log.lock();
        let (large, finished) = (take(&mut log.unsynced_files), take(&mut log.finished));
        let (unsynced, has_new_segment) = (take(&mut log.head_is_unsynced), take(&mut log.has_new_segment));
        let head = log.head.as_ref().filter(|_| unsynced).map(|head| head.segment.clone());
        drop(log);

        let outcome = (|| {
            for value in large.iter().filter_map(Weak::upgrade) {
                match File::open(&value.file.path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    opened => opened.and_then(|file| self.disk.sync(&file)).at(&value.file.path)?,
                }
            }
            if !large.is_empty() {
                files::sync_folder(&self.large_folder)?;
            }
            for segment in finished.iter().map(|unlisted| &unlisted.segment).chain(&head) {
                self.disk.sync(&segment.file).at(&segment.path)?;
            }
            if has_new_segment {
                files::sync_folder(&self.segment_folder)?;
            }
            finished.iter().try_for_each(|done| done.listing.save(&done.segment, done.length, &self.secret))
        })();
        if outcome.is_err() {
            let mut log = self.log.lock();
            log.unsynced_files.extend(large.into_iter().filter(|value| value.strong_count() > 0));
            log.finished.extend(finished);
            (log.head_is_unsynced, log.has_new_segment) = (true, true);
        }
        Ok(outcome?)
    }
}

/// Takes puts from the front until they weigh `limit` or more.
fn take_weight<'a, 'b>(rest: &mut &'a [&'b Put], limit: u64, weight: fn(&Put) -> u64) -> &'a [&'b Put] {
    let mut total = 0;
    let last = rest.iter().position(|put| {
        total += weight(put);
        total >= limit
    });
    let taken;
    (taken, *rest) = rest.split_at(last.map_or(rest.len(), |last| last + 1));
    taken
}
