//! Verifying a store that no daemon is using.

use super::disk::{self, RealDisk, Wait};
use super::error::Error;
use super::key::Secret;
use super::large::LargeId;
use super::listing::{self, Listing, Row};
use super::segment::{self, PREAMBLE_LENGTH, Segment};
use super::space::Space;
use super::store::Store;
use crate::base::clock::Clock;
use crate::base::files::{self, AtPath};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Default)]
pub struct Checked {
    pub records: u64,
    /// Each file with damage, and the number of damaged records in it.
    pub damaged: Vec<(PathBuf, u64)>,
    /// With these gone, the next start reads the segments themselves and passes over the damage.
    to_remove: Vec<PathBuf>,
}

fn is_intact<T>(outcome: io::Result<T>) -> io::Result<bool> {
    outcome.map(|_| true).or_else(|error| if disk::is_damage(&error) { Ok(false) } else { Err(error) })
}

fn paths(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries.and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()).at(folder),
    }
}

impl Checked {
    /// It changes nothing. `progress` counts bytes.
    pub fn open(folder: &Path, progress: &dyn Fn(u64, u64)) -> Result<Self, Error> {
        let (space, large_folder, mut segments) = (Arc::<Space>::default(), folder.join("large"), Vec::new());
        for path in paths(&folder.join("segments"))?
            .into_iter()
            .filter(|path| path.extension() == Some(segment::EXTENSION.as_ref()))
        {
            if let Some(number) = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok()) {
                segments.push(Segment {
                    number,
                    file: File::open(&path).at(&path)?,
                    path,
                    charge: space.charge(0).into(),
                });
            }
        }
        segments.sort_by_key(|segment| segment.number);
        let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
        let total = segments
            .iter()
            .map(|segment| size(&segment.path))
            .chain(paths(&large_folder)?.iter().map(|path| size(path)))
            .sum();
        let secret = segments
            .iter()
            .find_map(|segment| segment::read_secret(&segment.file))
            .map_or_else(Secret::generate, Ok)?;
        let (mut checked, mut done, mut seen) = (Self::default(), 0, hashbrown::HashSet::new());
        for segment in &segments {
            let large = checked.segment(segment, size(&segment.path), &secret).at(&segment.path)?;
            done += size(&segment.path);
            // A record without its file counts as a removal, and eviction copies records.
            for id in large.into_iter().filter(|id| id.path(&large_folder).exists() && seen.insert(id.number)) {
                let path = id.path(&large_folder);
                done += size(&path);
                if !is_intact(id.verify(&large_folder)).at(&path)? {
                    checked.damaged.push((path.clone(), 1));
                    checked.to_remove.push(path);
                }
                progress(done, total);
            }
            progress(done, total);
        }
        Ok(checked)
    }

    /// Returns the large values that it names.
    fn segment(&mut self, segment: &Segment, length: u64, secret: &Secret) -> io::Result<Vec<LargeId>> {
        let (mut large, mut damaged, listing_path) = (Vec::new(), 0, listing::path(&segment.path));
        if let Some(listing) = u32::try_from(length).ok().and_then(|length| Listing::load(segment, length, secret)) {
            for row in listing.rows(segment.number) {
                let (Row::Inline(entry) | Row::Large(entry, ..) | Row::Removal(entry)) = row;
                self.records += 1;
                damaged += u64::from(!is_intact(segment.read(&entry, secret, Wait::Yes))?);
                large.extend(if let Row::Large(_, id, _) = row { Some(id) } else { None });
            }
        } else {
            let mut expected = PREAMBLE_LENGTH;
            let end = segment.scan(secret, |place, header, record| {
                self.records += 1;
                damaged +=
                    u64::from(std::mem::replace(&mut expected, place.offset + record.len() as u32) != place.offset);
                large.extend(LargeId::decode(&record[header.payload_start()..]).filter(|_| header.is_large()));
            })?;
            // A crash tears the end of a segment that has no listing yet. One that has was whole once.
            if listing_path.exists() && damaged == 0 {
                self.damaged.push((if u64::from(end) == length { &listing_path } else { &segment.path }.clone(), 1));
                self.to_remove.push(listing_path.clone());
            }
        }
        if damaged > 0 {
            self.damaged.push((segment.path.clone(), damaged));
            self.to_remove.push(listing_path);
        }
        Ok(large)
    }

    pub fn repair(self, folder: &Path, clock: Clock) -> Result<(), Error> {
        // No limit of ours may evict what the daemon's would keep.
        const UNLIMITED: u64 = 1 << 50;
        self.to_remove.iter().try_for_each(|path| files::remove(path))?;
        Store::open(folder, UNLIMITED, Arc::new(RealDisk), clock)?.close()
    }
}
