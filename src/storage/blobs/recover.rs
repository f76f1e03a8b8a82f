//! Opening a store: rebuilding the index from listings, and from the segments themselves where a crash left none.

use super::disk::{self, Disk};
use super::entry::{Entry, Stamp};
use super::error::Error;
use super::index::Index;
use super::key::{Fingerprint, Secret};
use super::large::{LargeId, LargeValue, OwnedFile};
use super::limits::{FIXED_OVERHEAD, Limits, RECORD_OVERHEAD, SEGMENT_OVERHEAD};
use super::listing::{self, Listing, Row};
use super::record::{Encoding, Form};
use super::segment::{self, Segment};
use super::space::Space;
use super::store::Store;
use super::tail::Unlisted;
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
    large_on_disk: HashSet<u64>,
    large: HashMap<Fingerprint, (LargeId, u64, Encoding)>,
    latest: Option<Stamp>,
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::create_dir_all(folder).at(folder)?;
    fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()).at(folder)
}

/// Opens the segments, oldest first, and clears away what belongs to none. Also estimates the number of records.
fn open_segments(folder: &Path, space: &Arc<Space>) -> io::Result<(Vec<Segment>, usize)> {
    let (mut segments, mut rows) = (Vec::new(), 0);
    for path in list(folder)? {
        let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        match (number, path.extension().and_then(|extension| extension.to_str())) {
            (Some(number), Some(segment::EXTENSION)) => {
                let file = File::options().read(true).write(true).open(&path).at(&path)?;
                segments.push(Segment { number, path, file, charge: space.charge(0).into() });
            }
            (Some(number), Some(listing::EXTENSION)) if segment::path(folder, number).exists() => {
                rows += path.metadata().at(&path)?.len() / listing::SHORTEST_ROW;
            }
            (Some(_), Some(listing::EXTENSION | files::UNFINISHED)) => files::remove(&path)?,
            _ => {}
        }
    }
    segments.sort_by_key(|segment| segment.number);
    Ok((segments, rows as usize))
}

impl Store {
    pub fn open(folder: &Path, max_size: u64, disk: Arc<dyn Disk>, clock: Clock) -> Result<Self, Error> {
        let (segment_folder, space) = (folder.join("segments"), Arc::<Space>::default());
        let (segments, expected_entries) = open_segments(&segment_folder, &space)?;
        let secret = segments.iter().find_map(|segment| segment::read_secret(&segment.file));
        let store = Self {
            secret: secret.map_or_else(Secret::generate, Ok)?,
            limits: Limits::new(max_size),
            index: Index::new(max_size / TICKS_PER_SIZE, expected_entries),
            segment_folder,
            large_folder: folder.join("large"),
            recency_file: folder.join("recency"),
            _fixed_overhead: space.charge(FIXED_OVERHEAD),
            space,
            disk,
            clock,
            segments: Default::default(),
            large: Default::default(),
            log: Default::default(),
            recency: Default::default(),
            syncing: Default::default(),
            evicting: Default::default(),
            trash: Default::default(),
            crowded: Default::default(),
            disk_allowance: Default::default(),

            evicted: Default::default(),
            evicted_recent: Default::default(),
            damaged: Default::default(),
        };
        let number = |path: &PathBuf| u64::from_str_radix(path.file_name()?.to_str()?, 16).ok();
        let large_on_disk = list(&store.large_folder)?.iter().filter_map(number).collect();
        let mut replay = Replay { large_on_disk, ..Replay::default() };
        for segment in segments {
            store.replay_segment(Arc::new(segment), &mut replay)?;
        }
        store.index.shrink();
        let latest = replay.latest.into_iter().chain(store.load_recency()).reduce(Stamp::later);
        store.index.set_now(Stamp(latest.unwrap_or_default().0.wrapping_add(1)));
        store.adopt_large_files(replay);
        files::remove(&store.recency_file.with_extension(files::UNFINISHED))?;
        files::sync_folder(folder)?;
        store.crowded.notify();
        Ok(store)
    }

    fn replay_segment(&self, segment: Arc<Segment>, replay: &mut Replay) -> Result<(), Error> {
        let length = segment.file.metadata().at(&segment.path)?.len();
        let saved = u32::try_from(length).ok().and_then(|length| Listing::load(&segment, length, &self.secret));
        let is_listed = saved.is_some();
        let (listing, length) = saved.map_or_else(|| self.rescan(&segment), |listing| Ok((listing, length as u32)))?;
        self.log.lock().next_segment = segment.number + 1;
        if listing.is_empty() {
            files::remove(&listing::path(&segment.path))?;
            return Ok(files::remove(&segment.path)?);
        }
        let rows = listing.rows(segment.number).map(|row| self.replay_row(row, replay)).count() as u64;
        *segment.charge.lock() = self.space.charge(u64::from(length) + rows * RECORD_OVERHEAD + SEGMENT_OVERHEAD);
        self.segments.write().insert(segment.number, segment.clone());
        if !is_listed {
            let mut log = self.log.lock();
            log.finished.push(Unlisted { segment, length, listing, weight: 0 });
            log.has_new_segment = true;
        }
        Ok(())
    }

    /// Nothing in a segment without a listing is known to have reached the disk, so all of it is checked.
    fn rescan(&self, segment: &Segment) -> Result<(Listing, u32), Error> {
        let (mut listing, mut failure) = (Listing::default(), None);
        let scanned = segment.scan(&self.secret, |place, header, record| {
            let fingerprint = self.secret.fingerprint(header.key(record));
            let entry = Entry { fingerprint, used: header.used, place, shape: header.shape() };
            let large = LargeId::decode(&record[header.payload_start()..]).filter(|_| header.is_large());
            listing.push(match large.map(|id| (id, id.verify(&self.large_folder))) {
                Some((id, Ok(()))) => Row::Large(entry, id, header.encoding),
                Some((_, Err(error))) => {
                    failure = failure.take().or(Some(error).filter(|error| !disk::is_damage(error)));
                    Row::Removal(entry)
                }
                None if header.form == Form::Inline => Row::Inline(entry),
                None => Row::Removal(entry),
            });
        });
        failure.map_or(Ok(()), Err).at(&self.large_folder)?;
        let length = scanned.at(&segment.path)?;
        files::remove(&listing::path(&segment.path))?;
        segment.file.set_len(length.into()).at(&segment.path)?;
        Ok((listing, length))
    }

    fn replay_row(&self, row: Row, replay: &mut Replay) {
        let (Row::Inline(entry) | Row::Large(entry, ..) | Row::Removal(entry)) = row;
        replay.latest = Some(replay.latest.map_or(entry.used, |latest| latest.later(entry.used)));
        let replaced = match row {
            Row::Inline(_) => self.index.insert(entry),
            Row::Large(_, id, encoding) if replay.large_on_disk.contains(&id.number) => {
                self.index.insert(entry);
                replay.large.insert(entry.fingerprint, (id, entry.shape.size(), encoding));
                return;
            }
            Row::Large(..) | Row::Removal(_) => self.index.remove_if(entry.fingerprint, |_| true),
        };
        if replaced.is_some_and(|old| old.shape.is_large()) {
            replay.large.remove(&entry.fingerprint);
        }
    }

    /// Files that no entry names are from uploads that were cut off, or were about to be deleted.
    fn adopt_large_files(&self, Replay { mut large_on_disk, large, .. }: Replay) {
        let mut log = self.log.lock();
        let unlisted: HashSet<u32> = log.finished.iter().map(|unlisted| unlisted.segment.number).collect();
        for (fingerprint, (id, size, encoding)) in large {
            large_on_disk.remove(&id.number);
            let (path, charge) = (id.path(&self.large_folder), self.space.charge(id.disk_size()));
            let file = OwnedFile { path, charge, indexed: true.into(), trash: self.trash.clone() };
            let value = Arc::new(LargeValue { id, size, encoding, file });
            // After kill -9 it may have been read from the page cache alone.
            if self.index.peek(fingerprint).is_some_and(|entry| unlisted.contains(&entry.place.segment)) {
                log.unsynced_files.push(Arc::downgrade(&value));
            }
            self.large.lock().insert(fingerprint, value);
        }
        for number in large_on_disk {
            let path = LargeId { number, length: 0 }.path(&self.large_folder);
            let charge = self.space.charge(path.metadata().map_or(0, |metadata| metadata.len()));
            self.trash.add(path, charge);
        }
    }
}
