//! Tests that drive the store a step at a time, on a disk and a clock that they control.

mod eviction;
mod faults;
mod fuzz;
mod model;

use super::disk::{Disk, RealDisk, Wait};
use super::store::SegmentStore;
use super::{Content, Draft, Encoding, Error, Key, Kind, Put};
use crate::base::clock::ManualClock;
use crate::base::disk::Capacity;
use crate::base::size::GIB;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A disk that writes to real files, but decides itself how full it is, and remembers what was synced.
struct TestDisk {
    free: Mutex<u64>,
    /// The bytes after which a write fails half-way.
    writable: Mutex<u64>,
    /// The length of each file at its latest sync.
    synced: Mutex<HashMap<PathBuf, u64>>,
}

impl Disk for TestDisk {
    fn capacity(&self, _: &Path) -> io::Result<Capacity> {
        Ok(Capacity { total: 100 * GIB, free: *self.free.lock() })
    }

    fn write(&self, file: &File, slices: &mut [IoSlice<'_>], offset: u64) -> io::Result<()> {
        let mut writable = self.writable.lock();
        let length: u64 = slices.iter().map(|slice| slice.len() as u64).sum();
        if length > *writable {
            let data: Vec<u8> = slices.iter().flat_map(|slice| slice.to_vec()).collect();
            file.write_all_at(&data[..*writable as usize], offset)?;
            *writable = 0;
            return Err(io::ErrorKind::StorageFull.into());
        }
        *writable -= length;
        RealDisk.write(file, slices, offset)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        self.synced.lock().insert(path, file.metadata()?.len());
        Ok(())
    }
}

struct Fixture {
    store: Arc<SegmentStore>,
    disk: Arc<TestDisk>,
    clock: ManualClock,
    max_size: u64,
    directory: tempfile::TempDir,
}

/// Bytes that look random, and are the same for the same seed.
fn content(seed: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut data);
    data
}

fn key(name: &str) -> Key<'_> {
    Key { kind: Kind::Value, name: name.as_bytes() }
}

impl Fixture {
    fn new(max_size: u64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        let disk = Arc::new(TestDisk { free: (50 * GIB).into(), writable: u64::MAX.into(), synced: Mutex::default() });
        let store = Arc::new(SegmentStore::open(directory.path(), max_size, disk.clone(), clock.clock()).unwrap());
        Self { store, disk, clock, max_size, directory }
    }

    /// Opens the store as after kill -9: the old store gets no chance to write anything.
    fn reopen(&mut self) {
        self.store = Arc::new(
            SegmentStore::open(self.directory.path(), self.max_size, self.disk.clone(), self.clock.clock()).unwrap(),
        );
    }

    fn restart(&mut self) {
        self.store.close().unwrap();
        self.reopen();
    }

    fn put(&self, name: &str, data: &[u8]) -> Result<(), Error> {
        put(&self.store, name, data)
    }

    fn get(&self, name: &str) -> Option<Vec<u8>> {
        get(&self.store, name)
    }

    /// Whether the index has this name. Asking does not count as a use.
    fn has(&self, name: &str) -> bool {
        self.store.index.peek(self.store.secret.fingerprint(key(name))).is_some()
    }

    fn files(&self, directory: &str, extension: &str) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.directory.path().join(directory)).unwrap().map(|entry| entry.unwrap().path());
        let mut paths: Vec<_> = paths.filter(|path| path.extension().unwrap_or_default() == extension).collect();
        paths.sort();
        paths
    }

    fn data_files(&self) -> Vec<PathBuf> {
        [self.files("segments", "segment"), self.files("large", "")].concat()
    }

    /// The bytes that the store really takes on the disk.
    fn disk_use(&self) -> u64 {
        fn blocks(path: &Path) -> u64 {
            let below = fs::read_dir(path).into_iter().flatten().map(|entry| blocks(&entry.unwrap().path()));
            path.metadata().unwrap().blocks() * 512 + below.sum::<u64>()
        }
        blocks(self.directory.path())
    }
}

fn put(store: &Arc<SegmentStore>, name: &str, data: &[u8]) -> Result<(), Error> {
    let mut draft = Draft::new(store.clone());
    for piece in data.chunks(50_000) {
        draft.write(&[piece])?;
    }
    let put = draft.finish(key(name), Encoding::Plain, data.len() as u64)?;
    store.put(&[&put])
}

fn get(store: &SegmentStore, name: &str) -> Option<Vec<u8>> {
    let value = store.get(store.secret.fingerprint(key(name)), Wait::Yes).unwrap()?;
    match &value.content {
        Content::Inline(data) => Some(data.to_vec()),
        Content::Large(reader) => match store.read_large(reader, 0..value.stored_length()) {
            Err(Error::Damaged) => None,
            outcome => Some(outcome.unwrap().to_vec()),
        },
    }
}

fn remove(store: &SegmentStore, name: &str) {
    store.put(&[&Put::removal(key(name)).unwrap()]).unwrap();
}

fn flip_byte(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

fn truncate(path: &Path, length: u64) {
    File::options().write(true).open(path).unwrap().set_len(length).unwrap();
}
