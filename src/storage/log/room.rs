//! Keeps sled from ever meeting a full disk, after which it fails until it is opened again with room.
//!
//! The cache stops growing at the disk's floor. Below half of that it gives way to the log, and below a quarter the
//! log refuses entries. Should something else take the rest, a ballast file is given up, so that sled can go on or open.

use super::error::Error;
use crate::base::disk::{self, Capacity};
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const BALLAST: &str = "ballast";

/// Frees some of the disk, and returns whether it could.
pub type GiveWay = Box<dyn Fn() -> bool + Send>;

pub struct Room {
    folder: PathBuf,
    give_way: GiveWay,
}

impl Room {
    pub fn open(folder: &Path, give_way: GiveWay) -> Result<Self, Error> {
        fs::create_dir_all(folder).at(folder)?;
        let (ballast, capacity) = (folder.join(BALLAST), disk::capacity(folder).at(folder)?);
        let size = (capacity.floor() / 2).min(16 * MIB);
        if capacity.free < capacity.floor() / 2 {
            files::remove(&ballast)?;
        } else if capacity.free >= capacity.floor() + size && !ballast.exists() {
            // Not every file system can do this, and the log works without.
            let _ = rustix::fs::fallocate(
                File::create(&ballast).at(&ballast)?,
                rustix::fs::FallocateFlags::empty(),
                0,
                size,
            );
        }
        Ok(Self { folder: folder.into(), give_way })
    }

    fn capacity(&self) -> Result<Capacity, Error> {
        Ok(disk::capacity(&self.folder).at(&self.folder)?)
    }

    /// Checkpoints and retention go on below the point where entries are refused, since retention is what frees room.
    pub fn require_for_upkeep(&self) -> Result<(), Error> {
        let mut capacity = self.capacity()?;
        if capacity.free < capacity.floor() / 8 {
            files::remove(&self.folder.join(BALLAST))?;
            capacity = self.capacity()?;
        }
        at_least(&capacity, capacity.floor() / 8)
    }

    /// Checks that `bytes` more can be written. With `insist`, the cache loses entries for that if it must.
    pub fn require(&self, bytes: u64, insist: bool) -> Result<(), Error> {
        let mut capacity = self.capacity()?;
        while insist && capacity.free < capacity.floor() / 2 + bytes && (self.give_way)() {
            capacity = self.capacity()?;
        }
        at_least(&capacity, capacity.floor() / 4 + bytes)
    }
}

fn at_least(capacity: &Capacity, needed: u64) -> Result<(), Error> {
    if capacity.free < needed {
        return Err(Error::DiskFull(format!(
            "it has {} free, and the log needs {}",
            Size(capacity.free),
            Size(needed)
        )));
    }
    Ok(())
}
