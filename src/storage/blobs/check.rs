//! Verifying and repairing a store that no daemon is using.

use super::disk::{self, RealDisk, Wait};
use super::error::Error;
use super::key::Secret;
use super::large::{self, LargeId};
use super::listing::{self, Listing, ListingRow};
use super::segment::{self, PREAMBLE_LENGTH, Segment};
use super::space::Space;
use super::store::SegmentStore;
use crate::base::clock::Clock;
use crate::base::files::{self, AtPath};
use hashbrown::HashSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The `max_size` of a store that is opened for a repair. No limit of ours may evict what the daemon's would keep.
const UNLIMITED_SIZE: u64 = 1 << 50;

/// What a check of the store has found.
#[derive(Default)]
pub struct Checked {
    pub records: u64,
    pub damaged: Vec<DamagedFile>,
    /// With these files gone, the next start reads the segments themselves and passes over the damage.
    to_remove: Vec<PathBuf>,
}

/// A file in which a check has found damage.
pub struct DamagedFile {
    pub path: PathBuf,
    /// In how many places the file is damaged.
    pub count: u64,
}

/// Whether a read found its data intact. An error that does not mean damage stays an error.
fn is_intact<T>(read: io::Result<T>) -> io::Result<bool> {
    match read {
        Ok(_) => Ok(true),
        Err(error) if disk::is_damage(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Lists a directory that need not exist.
fn list_if_present(directory: &Path) -> io::Result<Vec<PathBuf>> {
    match disk::list(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.at(directory),
    }
}

/// Opens the segments for reading, oldest first.
fn open_segments(directory: &Path) -> io::Result<Vec<Segment>> {
    let space = Arc::<Space>::default();
    let mut segments = Vec::new();
    for path in list_if_present(directory)? {
        if path.extension() == Some(segment::EXTENSION.as_ref())
            && let Some(number) = segment::number_in(&path)
        {
            let file = File::open(&path).at(&path)?;
            segments.push(Segment { number, path, file, charge: space.charge(0).into() });
        }
    }
    segments.sort_by_key(|segment| segment.number);
    Ok(segments)
}

impl Checked {
    /// Reads the whole store, and changes nothing. `progress` is given the bytes that are done, and their total.
    pub fn open(directory: &Path, progress: &dyn Fn(u64, u64)) -> Result<Self, Error> {
        let segments = open_segments(&directory.join(segment::DIRECTORY))?;
        let large_directory = directory.join(large::DIRECTORY);
        let segment_bytes: u64 = segments.iter().map(|segment| disk::file_length(&segment.path)).sum();
        let large_bytes: u64 = list_if_present(&large_directory)?.iter().map(|path| disk::file_length(path)).sum();
        let total_bytes = segment_bytes + large_bytes;
        let secret = segment::find_secret(&segments)?;

        let mut checked = Self::default();
        let mut done_bytes = 0;
        let mut seen_files = HashSet::new();
        for segment in &segments {
            let large_ids = checked.check_segment(segment, &secret).at(&segment.path)?;
            done_bytes += disk::file_length(&segment.path);
            for id in large_ids {
                let path = id.path(&large_directory);
                // A record without its file counts as a removal, and eviction's copies name a file a second time.
                if !path.exists() || !seen_files.insert(id.number) {
                    continue;
                }
                done_bytes += disk::file_length(&path);
                if !is_intact(id.verify(&large_directory)).at(&path)? {
                    checked.damaged.push(DamagedFile { path: path.clone(), count: 1 });
                    checked.to_remove.push(path);
                }
                progress(done_bytes, total_bytes);
            }
            progress(done_bytes, total_bytes);
        }
        Ok(checked)
    }

    /// Checks a segment and its listing. Returns the large files that it names.
    fn check_segment(&mut self, segment: &Segment, secret: &Secret) -> io::Result<Vec<LargeId>> {
        match Listing::load(segment, disk::file_length(&segment.path), secret) {
            Some(listing) => self.check_listed_records(segment, &listing, secret),
            None => self.scan_records(segment, secret),
        }
    }

    /// Reads each record that an intact listing names.
    fn check_listed_records(
        &mut self,
        segment: &Segment,
        listing: &Listing,
        secret: &Secret,
    ) -> io::Result<Vec<LargeId>> {
        let mut large_ids = Vec::new();
        let mut damaged_records = 0;
        for row in listing.rows(segment.number) {
            self.records += 1;
            if !is_intact(segment.read(&row.entry(), secret, Wait::Yes))? {
                damaged_records += 1;
            }
            if let ListingRow::Large { id, .. } = row {
                large_ids.push(id);
            }
        }
        if damaged_records > 0 {
            self.note_damage(segment, segment.path.clone(), damaged_records);
        }
        Ok(large_ids)
    }

    /// Reads a segment that has no usable listing. Damage shows as a gap between two records.
    fn scan_records(&mut self, segment: &Segment, secret: &Secret) -> io::Result<Vec<LargeId>> {
        let mut large_ids = Vec::new();
        let mut gaps = 0;
        let mut expected_offset = PREAMBLE_LENGTH;
        let end = segment.scan(secret, |position, header, record| {
            self.records += 1;
            if position.offset != expected_offset {
                gaps += 1;
            }
            expected_offset = position.offset + record.len() as u32;
            if let Some(id) = LargeId::in_record(header, record) {
                large_ids.push(id);
            }
        })?;
        let listing_path = listing::path(&segment.path);
        if gaps > 0 {
            self.note_damage(segment, segment.path.clone(), gaps);
        } else if listing_path.exists() {
            // A crash tears the end of a segment that has no listing yet. One that has was whole once.
            let is_segment_whole = u64::from(end) == disk::file_length(&segment.path);
            let damaged_path = if is_segment_whole { listing_path } else { segment.path.clone() };
            self.note_damage(segment, damaged_path, 1);
        }
        Ok(large_ids)
    }

    /// Notes damage in a segment or its listing. In either case the repair is to remove the listing.
    fn note_damage(&mut self, segment: &Segment, path: PathBuf, count: u64) {
        self.damaged.push(DamagedFile { path, count });
        self.to_remove.push(listing::path(&segment.path));
    }

    /// Drops the damaged entries, and writes new listings.
    pub fn repair(self, directory: &Path, clock: Clock) -> Result<(), Error> {
        for path in &self.to_remove {
            files::remove(path)?;
        }
        SegmentStore::open(directory, UNLIMITED_SIZE, Arc::new(RealDisk), clock)?.close()
    }
}
