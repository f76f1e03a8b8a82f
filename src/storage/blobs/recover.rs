//! Opening a store: rebuilding the index from listings, and from the segments themselves where a crash left none.

use super::disk::{self, Disk};
use super::entry::{Entry, Form, Stamp};
use super::error::Error;
use super::index::Index;
use super::key::Fingerprint;
use super::large::{self, LargeId, LargeValue, OwnedFile};
use super::limits::{FIXED_OVERHEAD, Limits, RECORD_OVERHEAD, SEGMENT_OVERHEAD};
use super::listing::{self, Listing, ListingRow};
use super::recency::Recency;
use super::record::{Encoding, Header};
use super::segment::{self, Segment};
use super::space::Space;
use super::store::SegmentStore;
use super::tail::UnlistedSegment;
use crate::base::clock::Clock;
use crate::base::files::{self, AtPath};
use hashbrown::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The store's clock ticks this often while `max_size` bytes are used, which is how exact the order of eviction is.
const TICKS_PER_SIZE: u64 = 256;

/// What replaying the log has found so far, besides the index.
#[derive(Default)]
struct Replay {
    /// The numbers of the files in the directory of large values.
    files_on_disk: HashSet<u64>,
    /// The files that the index's large entries name.
    named_files: HashMap<Fingerprint, NamedFile>,
    latest_stamp: Option<Stamp>,
}

/// What a record says of a large value.
struct NamedFile {
    id: LargeId,
    size: u64,
    encoding: Encoding,
}

impl Replay {
    fn note_stamp(&mut self, stamp: Stamp) {
        self.latest_stamp = Some(self.latest_stamp.map_or(stamp, |latest| latest.later(stamp)));
    }
}

/// The segments that a store has at its start.
struct FoundSegments {
    /// The segments, oldest first.
    segments: Vec<Segment>,
    /// About how many records their listings have.
    estimated_records: usize,
}

/// Lists a directory, which is created if it is missing.
fn create_and_list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    fs::create_dir_all(directory).at(directory)?;
    disk::list(directory).at(directory)
}

/// Opens the segments, and clears away the files that belong to none.
fn open_segments(directory: &Path, space: &Arc<Space>) -> io::Result<FoundSegments> {
    let mut segments = Vec::new();
    let mut estimated_records = 0;
    for path in create_and_list(directory)? {
        let Some(number) = segment::number_in(&path) else { continue };
        match path.extension().and_then(|extension| extension.to_str()) {
            Some(segment::EXTENSION) => {
                let file = File::options().read(true).write(true).open(&path).at(&path)?;
                segments.push(Segment { number, path, file, charge: space.charge(0).into() });
            }
            Some(listing::EXTENSION) if segment::path(directory, number).exists() => {
                estimated_records += (path.metadata().at(&path)?.len() / listing::MIN_ROW_LENGTH) as usize;
            }
            Some(listing::EXTENSION | files::UNFINISHED) => files::remove(&path)?,
            _ => {}
        }
    }
    segments.sort_by_key(|segment| segment.number);
    Ok(FoundSegments { segments, estimated_records })
}

impl SegmentStore {
    /// Opens the store in `directory`, or creates it, and loads its whole index.
    pub fn open(directory: &Path, max_size: u64, disk: Arc<dyn Disk>, clock: Clock) -> Result<Self, Error> {
        let segment_directory = directory.join(segment::DIRECTORY);
        let space = Arc::<Space>::default();
        let found = open_segments(&segment_directory, &space)?;
        let secret = segment::find_secret(&found.segments)?;
        let store = Self {
            secret,
            limits: Limits::new(max_size),
            segment_directory,
            large_directory: directory.join(large::DIRECTORY),
            disk,
            index: Index::new(max_size / TICKS_PER_SIZE, found.estimated_records),
            segments: Default::default(),
            large_values: Default::default(),
            tail: Default::default(),
            recency: Recency::new(directory.join("recency"), secret, clock),
            syncing: Default::default(),
            evicting: Default::default(),
            _fixed_overhead: space.charge(FIXED_OVERHEAD),
            space,
            trash: Default::default(),
            eviction_notifier: Default::default(),
            disk_allowance: Default::default(),
            evicted: Default::default(),
            evicted_recent: Default::default(),
            damaged: Default::default(),
        };
        store.replay(found.segments)?;
        store.recency.remove_unfinished_file()?;
        files::sync_folder(directory)?;
        store.eviction_notifier.notify();
        Ok(store)
    }

    /// Fills the index, and sets its clock to after the latest use.
    fn replay(&self, segments: Vec<Segment>) -> Result<(), Error> {
        let large_paths = create_and_list(&self.large_directory)?;
        let files_on_disk = large_paths.into_iter().filter_map(|path| large::number_in(&path)).collect();
        let mut replay = Replay { files_on_disk, ..Replay::default() };
        for segment in segments {
            self.replay_segment(Arc::new(segment), &mut replay)?;
        }
        self.index.shrink();
        if let Some(saved) = self.recency.load(&self.index) {
            replay.note_stamp(saved);
        }
        self.index.set_now(replay.latest_stamp.unwrap_or_default().next());
        self.adopt_large_files(replay);
        Ok(())
    }

    fn replay_segment(&self, segment: Arc<Segment>, replay: &mut Replay) -> Result<(), Error> {
        let file_length = segment.file.metadata().at(&segment.path)?.len();
        let saved_listing = Listing::load(&segment, file_length, &self.secret);
        let is_listed = saved_listing.is_some();
        let (listing, length) = match saved_listing {
            Some(listing) => (listing, file_length as u32),
            None => {
                let rescanned = self.rescan(&segment)?;
                (rescanned.listing, rescanned.length)
            }
        };
        self.tail.lock().next_segment_number = segment.number + 1;
        if listing.is_empty() {
            files::remove(&listing::path(&segment.path))?;
            files::remove(&segment.path)?;
            return Ok(());
        }
        let mut disk_size = u64::from(length) + SEGMENT_OVERHEAD;
        for row in listing.rows(segment.number) {
            self.replay_row(row, replay);
            disk_size += RECORD_OVERHEAD;
        }
        *segment.charge.lock() = self.space.charge(disk_size);
        self.segments.write().insert(segment.number, segment.clone());
        if !is_listed {
            let mut tail = self.tail.lock();
            tail.finished.push(UnlistedSegment { segment, length, listing, weight: 0 });
            tail.has_new_segment = true;
        }
        Ok(())
    }

    /// Makes the listing of a segment that has none, and cuts off a torn end. Nothing in such a segment is known to
    /// have reached the disk, so all of it is checked, with its large files.
    fn rescan(&self, segment: &Arc<Segment>) -> Result<UnlistedSegment, Error> {
        let mut listing = Listing::default();
        let mut first_error = None;
        let scanned = segment.scan(&self.secret, |position, header, record| {
            let fingerprint = self.secret.fingerprint(header.key(record));
            let entry = Entry { fingerprint, last_used: header.last_used, position, shape: header.shape() };
            match self.verified_row(entry, header, record) {
                Ok(row) => listing.push(row),
                Err(error) if first_error.is_none() => first_error = Some(error),
                Err(_) => {}
            }
        });
        if let Some(error) = first_error {
            return Ok(Err(error).at(&self.large_directory)?);
        }
        let length = scanned.at(&segment.path)?;
        files::remove(&listing::path(&segment.path))?;
        segment.file.set_len(length.into()).at(&segment.path)?;
        Ok(UnlistedSegment { segment: segment.clone(), length, listing, weight: 0 })
    }

    /// The row for an intact record. One whose large file is missing or damaged counts as a removal.
    fn verified_row(&self, entry: Entry, header: &Header, record: &[u8]) -> io::Result<ListingRow> {
        if header.form == Form::Inline {
            return Ok(ListingRow::Inline(entry));
        }
        let Some(id) = LargeId::in_record(header, record) else { return Ok(ListingRow::Removal(entry)) };
        match id.verify(&self.large_directory) {
            Ok(()) => Ok(ListingRow::Large { entry, id, encoding: header.encoding }),
            Err(error) if disk::is_damage(&error) => Ok(ListingRow::Removal(entry)),
            Err(error) => Err(error),
        }
    }

    fn replay_row(&self, row: ListingRow, replay: &mut Replay) {
        let entry = row.entry();
        replay.note_stamp(entry.last_used);
        let replaced = match row {
            ListingRow::Inline(_) => self.index.insert(entry),
            ListingRow::Large { id, encoding, .. } if replay.files_on_disk.contains(&id.number) => {
                self.index.insert(entry);
                replay.named_files.insert(entry.fingerprint, NamedFile { id, size: entry.shape.size(), encoding });
                return;
            }
            ListingRow::Large { .. } | ListingRow::Removal(_) => self.index.remove_if(entry.fingerprint, |_| true),
        };
        if replaced.is_some_and(|old| old.shape.is_large()) {
            replay.named_files.remove(&entry.fingerprint);
        }
    }

    /// Gives each large file an owner. Files that no entry names go to the trash: they are from uploads that were cut
    /// off, or were about to be deleted.
    fn adopt_large_files(&self, replay: Replay) {
        let mut unnamed_files = replay.files_on_disk;
        let mut tail = self.tail.lock();
        let unlisted: HashSet<u32> = tail.finished.iter().map(|finished| finished.segment.number).collect();
        for (fingerprint, NamedFile { id, size, encoding }) in replay.named_files {
            unnamed_files.remove(&id.number);
            let file = OwnedFile {
                path: id.path(&self.large_directory),
                charge: self.space.charge(id.disk_size()),
                is_indexed: true.into(),
                trash: self.trash.clone(),
            };
            let value = Arc::new(LargeValue { id, size, encoding, file });
            // After kill -9, the file of an unlisted segment may have been read from the page cache alone.
            if self.index.peek(fingerprint).is_some_and(|entry| unlisted.contains(&entry.position.segment)) {
                tail.unsynced_files.push(Arc::downgrade(&value));
            }
            self.large_values.lock().insert(fingerprint, value);
        }
        for number in unnamed_files {
            let path = large::path(&self.large_directory, number);
            let charge = self.space.charge(disk::file_length(&path));
            self.trash.add(path, charge);
        }
    }
}
