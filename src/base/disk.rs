//! How full the disk is.

use super::size::GIB;
use std::io;
use std::path::Path;

/// The size of a file system and the space that is left to us, in bytes.
pub struct Capacity {
    pub total: u64,
    pub free: u64,
}

impl Capacity {
    /// The cache stops growing when the disk has only this much left, which leaves it to the log.
    pub fn floor(&self) -> u64 {
        (self.total / 20).min(GIB)
    }
}

/// The capacity of the file system that holds `path`.
pub fn capacity(path: &Path) -> io::Result<Capacity> {
    let stats = rustix::fs::statvfs(path)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    // Some file systems have no size to report.
    let free = if stats.f_blocks == 0 { u64::MAX / 2 } else { bytes(stats.f_bavail) };
    Ok(Capacity { total: bytes(stats.f_blocks), free })
}
