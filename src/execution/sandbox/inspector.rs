//! Checks the limits that the kernel cannot enforce for us: the sum of a command's memory, and of its files.

use super::layout::SCRATCH;
use super::messages::{Limit, Limits, Setup};
use crate::base::disk;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const MIN_PERIOD: Duration = Duration::from_millis(200);
/// The pause after an inspection is this many times its duration, so that inspecting takes only a small share of a core.
const PAUSE_FACTOR: u32 = 20;
/// The commands that fill the disk are ended at once, and the others only if it stays nearly full for this long.
const SHORTAGE_TIMEOUT: Duration = Duration::from_secs(5);
/// The least that a file counts for. An empty one takes an inode, if no block.
const MIN_FILE_SIZE: u64 = 4096;

pub struct Inspector {
    limits: Limits,
    has_cgroup: bool,
    /// What the command's inputs take of the scratch directory.
    input_bytes: u64,
    /// The disk's free space when the command started.
    free_at_start: u64,
    /// Since when the disk has been nearly full.
    shortage_since: Option<Instant>,
    next_time: Instant,
}

impl Inspector {
    pub fn new(setup: &Setup, input_bytes: u64) -> Self {
        Self {
            limits: setup.limits,
            has_cgroup: setup.has_cgroup,
            input_bytes,
            free_at_start: disk::capacity(Path::new(".")).map_or(0, |capacity| capacity.free),
            shortage_since: None,
            next_time: Instant::now() + MIN_PERIOD,
        }
    }

    /// When the next inspection is due.
    pub fn next_time(&self) -> Instant {
        self.next_time
    }

    /// Returns the limit that the command is over, if any. `proc` is the command's own /proc.
    pub fn inspect(&mut self, proc: Option<&OwnedFd>) -> Option<Limit> {
        let began = Instant::now();
        let exceeded = if self.is_over_memory(proc) { Some(Limit::Memory) } else { self.exceeded_disk_limit() };
        self.next_time = Instant::now() + MIN_PERIOD.max(began.elapsed() * PAUSE_FACTOR);
        exceeded
    }

    fn is_over_memory(&self, proc: Option<&OwnedFd>) -> bool {
        if self.has_cgroup {
            return false;
        }
        let Some(proc) = proc else { return false };
        let Some(max_bytes) = self.limits.memory else { return false };
        let proc = PathBuf::from(format!("/proc/self/fd/{}", proc.as_raw_fd()));
        // The first sum counts pages once for each process that shares them. The second is exact, and slow.
        sum_memory(&proc, "status", ["RssAnon:", "RssShmem:"]) > max_bytes
            && sum_memory(&proc, "smaps_rollup", ["Pss_Anon:", "Pss_Shmem:"]) > max_bytes
    }

    fn exceeded_disk_limit(&mut self) -> Option<Limit> {
        let max_bytes = self.limits.disk + self.input_bytes;
        let used = scratch_size(max_bytes);
        if used > max_bytes {
            return Some(Limit::Disk);
        }

        // The rest of the disk is the event log's. Files that are open but have no name are not in `used`.
        let capacity = disk::capacity(Path::new(".")).ok()?;
        let sizeable = capacity.floor() / 16;
        let is_nearly_full = capacity.free < capacity.floor() / 2;
        let has_shrunk = capacity.free + sizeable < self.free_at_start;
        if !is_nearly_full || !has_shrunk {
            self.shortage_since = None;
            return None;
        }
        let since = self.shortage_since.get_or_insert_with(Instant::now);
        (used > sizeable || since.elapsed() > SHORTAGE_TIMEOUT).then_some(Limit::FreeSpace)
    }
}

/// What the scratch directory takes on disk. The count stops soon after it has passed `max_bytes`.
fn scratch_size(max_bytes: u64) -> u64 {
    let mut unvisited = vec![PathBuf::from(SCRATCH)];
    let mut total = 0;
    while total <= max_bytes
        && let Some(directory) = unvisited.pop()
    {
        let Ok(entries) = fs::read_dir(directory) else { continue };
        for entry in entries.flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            // Each hard link counts for its share of the file.
            let links = if metadata.is_dir() { 1 } else { metadata.nlink().max(1) };
            total += (metadata.blocks() * 512 / links).max(MIN_FILE_SIZE);
            if metadata.is_dir() {
                unvisited.push(entry.path());
            }
        }
    }
    total
}

/// Adds up these fields of `file` for all of the command's processes, in bytes.
fn sum_memory(proc: &Path, file: &str, fields: [&str; 2]) -> u64 {
    let Ok(entries) = fs::read_dir(proc) else { return 0 };
    let mut kilobytes = 0;
    for entry in entries.flatten() {
        let pid: Option<u32> = entry.file_name().to_str().and_then(|name| name.parse().ok());
        // Process 1 is the init process, which is ours.
        if pid.is_none_or(|pid| pid <= 1) {
            continue;
        }
        let Ok(text) = fs::read(entry.path().join(file)) else { continue };
        for line in String::from_utf8_lossy(&text).lines() {
            kilobytes += fields.iter().find_map(|field| field_value(line, field)).unwrap_or(0);
        }
    }
    1024 * kilobytes
}

/// The number in a line such as "RssAnon: 12 kB", if the line is that of `field`.
fn field_value(line: &str, field: &str) -> Option<u64> {
    let value = line.strip_prefix(field)?;
    value.split_whitespace().next()?.parse().ok()
}
