//! Checks the limits that the kernel cannot enforce for us: the sum of a command's memory, and of its files.

use super::SCRATCH;
use super::messages::{Limit, Limits, Setup};
use crate::base::disk;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(200);
/// Inspecting takes no more than this fraction of a core.
const SHARE: u32 = 20;
/// The commands that fill the disk are ended at once, and the others only if it stays full for this long.
const SHORTAGE: Duration = Duration::from_secs(5);
/// An empty file takes an inode, if no block.
const LEAST_FOR_A_FILE: u64 = 4096;

pub struct Inspector {
    limits: Limits,
    has_cgroup: bool,
    input_bytes: u64,
    free_at_start: u64,
    short_since: Option<Instant>,
    next_time: Instant,
}

impl Inspector {
    pub fn new(setup: &Setup, input_bytes: u64) -> Self {
        Self {
            limits: setup.limits,
            has_cgroup: setup.has_cgroup,
            short_since: None,
            input_bytes,
            free_at_start: disk::capacity(Path::new(".")).map_or(0, |capacity| capacity.free),
            next_time: Instant::now() + PERIOD,
        }
    }

    pub fn next_time(&self) -> Instant {
        self.next_time
    }

    /// Does nothing before its time. `proc` gives the command's own /proc.
    pub fn inspect<'a>(&mut self, proc: impl FnOnce() -> Option<&'a OwnedFd>) -> Option<Limit> {
        let began = Instant::now();
        if began < self.next_time {
            return None;
        }
        let over = self.is_over_memory(proc()).then_some(Limit::Memory).or_else(|| self.over_disk());
        self.next_time = Instant::now() + PERIOD.max(began.elapsed() * SHARE);
        over
    }

    fn is_over_memory(&self, proc: Option<&OwnedFd>) -> bool {
        let (Some(proc), Some(most), false) = (proc, self.limits.memory, self.has_cgroup) else { return false };
        let proc = PathBuf::from(format!("/proc/self/fd/{}", proc.as_raw_fd()));
        // The first sum counts pages once for each process that shares them. The second is exact, and slow.
        sum(&proc, "status", ["RssAnon:", "RssShmem:"]) > most
            && sum(&proc, "smaps_rollup", ["Pss_Anon:", "Pss_Shmem:"]) > most
    }

    fn over_disk(&mut self) -> Option<Limit> {
        let (mut waiting, mut total) = (vec![PathBuf::from(SCRATCH)], 0);
        let most = self.limits.disk + self.input_bytes;
        while let Some(folder) = waiting.pop().filter(|_| total <= most) {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let Ok(metadata) = entry.metadata() else { continue };
                let links = if metadata.is_dir() { 1 } else { metadata.nlink().max(1) };
                total += (metadata.blocks() * 512 / links).max(LEAST_FOR_A_FILE);
                waiting.extend(metadata.is_dir().then(|| entry.path()));
            }
        }
        if total > most {
            return Some(Limit::Disk);
        }
        // The rest of the disk is the event log's. Files that are open but have no name are not in the total.
        let capacity = disk::capacity(Path::new(".")).ok()?;
        let sizeable = capacity.floor() / 16;
        let is_short = capacity.free < capacity.floor() / 2 && capacity.free + sizeable < self.free_at_start;
        self.short_since = is_short.then(|| self.short_since.unwrap_or_else(Instant::now));
        self.short_since.filter(|since| total > sizeable || since.elapsed() > SHORTAGE).map(|_| Limit::FreeSpace)
    }
}

/// Adds up these fields, in kB, of each process's `file`. The first process is ours.
fn sum(proc: &Path, file: &str, fields: [&str; 2]) -> u64 {
    let entries = fs::read_dir(proc).into_iter().flatten().flatten();
    let processes = entries.filter(|entry| entry.file_name().to_str().and_then(|name| name.parse().ok()) > Some(1u32));
    let kilobytes = |text: Vec<u8>| -> u64 {
        let value = |line: &str| {
            fields.iter().find_map(|field| line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok())
        };
        String::from_utf8_lossy(&text).lines().filter_map(value).sum()
    };
    1024 * processes.flat_map(|entry| fs::read(entry.path().join(file))).map(kilobytes).sum::<u64>()
}
