//! Keeps sled from ever meeting a full disk, after which it fails until it is opened again with room.
//!
//! The cache stops growing at the disk's floor. Below half of that it gives way to the log, and below a quarter the
//! log refuses entries. Should something else take the rest, a ballast file is given up, so that sled can go on or open.

use super::error::Error;
use crate::base::disk::{self, Capacity};
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use rustix::fs::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const BALLAST: &str = "ballast";
const MAX_BALLAST_SIZE: u64 = 16 * MIB;

/// Frees some of the disk, and returns whether it could.
pub type GiveWay = Box<dyn Fn() -> bool + Send>;

/// Whether entries are worth more than what the cache holds, when the disk has no room for both.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    AboveCache,
    BelowCache,
}

/// The watch over the free space on the log's disk.
pub struct Room {
    folder: PathBuf,
    give_way: GiveWay,
}

impl Room {
    pub fn open(folder: &Path, give_way: GiveWay) -> Result<Self, Error> {
        fs::create_dir_all(folder).at(folder)?;
        let ballast = folder.join(BALLAST);
        let capacity = disk::capacity(folder).at(folder)?;
        let size = (capacity.floor() / 2).min(MAX_BALLAST_SIZE);
        if capacity.free < capacity.floor() / 2 {
            files::remove(&ballast)?;
        } else if capacity.free >= capacity.floor() + size && !ballast.exists() {
            let file = File::create(&ballast).at(&ballast)?;
            // Not every file system can do this, and the log works without.
            let _ = fallocate(file, FallocateFlags::empty(), 0, size);
        }
        Ok(Self { folder: folder.into(), give_way })
    }

    fn capacity(&self) -> Result<Capacity, Error> {
        Ok(disk::capacity(&self.folder).at(&self.folder)?)
    }

    /// Checks that there is room for checkpoints and retention. They go on below the point where entries are refused,
    /// since retention is what frees room.
    pub fn require_for_upkeep(&self) -> Result<(), Error> {
        let mut capacity = self.capacity()?;
        if capacity.free < capacity.floor() / 8 {
            files::remove(&self.folder.join(BALLAST))?;
            capacity = self.capacity()?;
        }
        require_free(&capacity, capacity.floor() / 8)
    }

    /// Checks that `bytes` more can be written. For [`Priority::AboveCache`], the cache loses entries for that if it must.
    pub fn require(&self, bytes: u64, priority: Priority) -> Result<(), Error> {
        let mut capacity = self.capacity()?;
        while priority == Priority::AboveCache && capacity.free < capacity.floor() / 2 + bytes && (self.give_way)() {
            capacity = self.capacity()?;
        }
        require_free(&capacity, capacity.floor() / 4 + bytes)
    }
}

fn require_free(capacity: &Capacity, needed: u64) -> Result<(), Error> {
    if capacity.free < needed {
        let why = format!("it has {} free, and the log needs {}", Size(capacity.free), Size(needed));
        return Err(Error::DiskFull(why));
    }
    Ok(())
}
