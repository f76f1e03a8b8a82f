//! Appending records to the log, and showing them in the index.

use super::entry::{Entry, Form, LogPosition};
use super::error::Error;
use super::limits::SEGMENT_OVERHEAD;
use super::listing::{Listing, ListingRow};
use super::put::{Put, total_cost};
use super::record::Header;
use super::segment::{self, PREAMBLE_LENGTH, Segment};
use super::space::Charge;
use super::store::SegmentStore;
use super::tail::{Tail, UnlistedSegment};
use crate::base::files::AtPath;
use std::fs::File;
use std::io::{self, IoSlice};
use std::sync::Arc;

impl SegmentStore {
    /// Makes room for the records and appends them. If this fails, some of them may still have been stored.
    pub fn put(&self, puts: &[&Put]) -> Result<(), Error> {
        // They go in parts, so that a call never needs more room at once than a segment's worth.
        let mut rest = puts;
        while !rest.is_empty() {
            let part = take_until(&mut rest, self.limits.segment_size, Put::cost);
            let charge = self.reserve(total_cost(part))?;
            self.append(&mut self.tail.lock(), part, charge)?;
        }
        Ok(())
    }

    /// Appends records for which `charge` has taken the room, starting new segments as needed.
    pub(super) fn append(&self, tail: &mut Tail, puts: &[&Put], mut charge: Charge) -> Result<(), Error> {
        let puts: Vec<_> = puts.iter().copied().filter(|put| !self.is_outdated_copy(put)).collect();
        let mut rest = &puts[..];
        while !rest.is_empty() {
            let mut head = match tail.head.take() {
                Some(head) => head,
                None => self.start_segment(tail)?,
            };
            let run = take_until(&mut rest, self.limits.segment_size - head.weight, Put::weight);
            let outcome = self.write_run(&mut head, run, &mut charge);
            let is_full = head.weight >= self.limits.segment_size;
            // After a failure the file's end is in doubt, so nothing more goes behind it.
            let is_in_doubt = outcome.is_err() && !head.listing.is_empty();
            tail.head = Some(head);
            tail.is_head_unsynced = true;
            if is_full || is_in_doubt {
                tail.finish_head();
            }
            outcome?;
            for put in run {
                if let Some(value) = &put.large
                    && !put.is_copy()
                {
                    tail.unsynced_files.push(Arc::downgrade(value));
                }
            }
        }
        Ok(())
    }

    /// Whether `put` copies a record that was replaced or dropped meanwhile. Such a copy must not be written: behind a
    /// newer record of its key, it would win at the next start.
    fn is_outdated_copy(&self, put: &Put) -> bool {
        let Some(original) = put.original else { return false };
        let current = self.index.peek(self.secret.fingerprint(put.key()));
        current.is_none_or(|current| current.position != original)
    }

    fn start_segment(&self, tail: &mut Tail) -> Result<UnlistedSegment, Error> {
        let number = tail.next_segment_number;
        let charge = self.space.charge(SEGMENT_OVERHEAD);
        let path = segment::path(&self.segment_directory, number);
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path).at(&path)?;
        let preamble = segment::preamble(&self.secret);
        self.disk.write(&file, &mut [IoSlice::new(&preamble)], 0).at(&path)?;
        let segment = Arc::new(Segment { number, path, file, charge: charge.into() });
        self.segments.write().insert(number, segment.clone());
        tail.next_segment_number = number + 1;
        tail.has_new_segment = true;
        Ok(UnlistedSegment { segment, length: PREAMBLE_LENGTH, listing: Listing::default(), weight: 0 })
    }

    /// Writes records to one segment together, and only then shows them in the index.
    fn write_run(&self, head: &mut UnlistedSegment, run: &[&Put], charge: &mut Charge) -> io::Result<()> {
        let mut headers = Vec::with_capacity(run.iter().map(|put| put.header.payload_start()).sum());
        let mut entries = Vec::with_capacity(run.len());
        let mut offset = head.length;
        for put in run {
            let position = LogPosition { segment: head.segment.number, offset };
            let shape = put.header.shape();
            let last_used = if put.is_copy() { put.header.last_used } else { self.index.stamp(shape) };
            let header = Header { last_used, ..put.header };
            header.encode(&put.name, &self.secret, position, &mut headers);
            entries.push(Entry { fingerprint: self.secret.fingerprint(put.key()), last_used, position, shape });
            offset += shape.record_length() as u32;
        }

        let mut slices = Vec::with_capacity(2 * run.len());
        let mut header_start = 0;
        for put in run {
            let header_end = header_start + put.header.payload_start();
            slices.push(IoSlice::new(&headers[header_start..header_end]));
            slices.push(IoSlice::new(&put.payload));
            header_start = header_end;
        }
        let segment = &head.segment;
        if let Err(error) = self.disk.write(&segment.file, &mut slices, head.length.into()) {
            // Should this fail too, the next start drops the torn end.
            let _ = segment.file.set_len(head.length.into());
            return Err(error).at(&segment.path);
        }

        segment.charge.lock().absorb(charge, total_cost(run));
        head.length = offset;
        for (put, entry) in run.iter().zip(entries) {
            self.update_index(put, entry);
            head.weight += put.weight();
            head.listing.push(listing_row(put, entry));
        }
        Ok(())
    }

    /// Makes the index say what a record that was just written says.
    fn update_index(&self, put: &Put, entry: Entry) {
        if put.header.form == Form::Removal {
            self.forget_if(entry.fingerprint, |_| true);
        } else if put.is_copy() {
            // The stamp stays, since the entry may have been renewed during the copy.
            self.index.update(entry.fingerprint, |current| current.position = entry.position);
        } else if let Some(value) = &put.large {
            self.set_large_value(entry.fingerprint, Some(value.clone()));
            self.index.insert(entry);
        } else {
            let replaced = self.index.insert(entry);
            if replaced.is_some_and(|old| old.shape.is_large()) {
                self.set_large_value(entry.fingerprint, None);
            }
        }
    }
}

fn listing_row(put: &Put, entry: Entry) -> ListingRow {
    if put.header.form == Form::Removal {
        return ListingRow::Removal(entry);
    }
    match &put.large {
        Some(value) => ListingRow::Large { entry, id: value.id, encoding: value.encoding },
        None => ListingRow::Inline(entry),
    }
}

/// Takes puts from the front of `rest` until their sizes add up to `limit` or more.
fn take_until<'a, 'b>(rest: &mut &'a [&'b Put], limit: u64, size: fn(&Put) -> u64) -> &'a [&'b Put] {
    let mut count = 0;
    let mut total = 0;
    for put in *rest {
        count += 1;
        total += size(put);
        if total >= limit {
            break;
        }
    }
    let (taken, left) = rest.split_at(count);
    *rest = left;
    taken
}
