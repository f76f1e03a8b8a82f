//! Checks the limits that the kernel cannot enforce for us: the sum of a command's memory, and of its files.

use super::messages::{Features, Limit, Limits, Setup};
use super::{INPUTS, SCRATCH};
use crate::base::disk;
use rustix::process::Pid;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(200);
/// Inspecting takes no more than this fraction of a core.
const SHARE: u32 = 20;
/// An empty file takes an inode, if no block.
const LEAST_FOR_A_FILE: u64 = 4096;

pub struct Inspector {
    limits: Limits,
    /// The command's own /proc, if we must add up its memory.
    proc: Option<PathBuf>,
    /// Where the command writes. Without an overlay that includes its inputs.
    folders: &'static [&'static str],
    free_at_start: u64,
    next_time: Instant,
}

impl Inspector {
    pub fn new(first: Pid, setup: &Setup, features: Features) -> Self {
        Self {
            limits: setup.limits,
            proc: (features.proc && !setup.has_cgroup).then(|| format!("/proc/{first}/root/proc").into()),
            folders: if features.overlay { &[SCRATCH] } else { &[SCRATCH, INPUTS] },
            free_at_start: disk::capacity(Path::new(".")).map_or(0, |capacity| capacity.free),
            next_time: Instant::now() + PERIOD,
        }
    }

    pub fn next_time(&self) -> Instant {
        self.next_time
    }

    /// Does nothing before its time.
    pub fn inspect(&mut self) -> Option<Limit> {
        let began = Instant::now();
        if began < self.next_time {
            return None;
        }
        let over = self.is_over_memory().then_some(Limit::Memory).or_else(|| self.over_disk());
        self.next_time = Instant::now() + PERIOD.max(began.elapsed() * SHARE);
        over
    }

    fn is_over_memory(&self) -> bool {
        let (Some(proc), Some(most)) = (&self.proc, self.limits.memory) else { return false };
        // Until the first process has changed its root, this is the machine's /proc, which knows us.
        proc.join("self").read_link().is_err()
            // The first sum counts pages once for each process that shares them. The second is exact, and slow.
            && sum(proc, "status", ["RssAnon:", "RssShmem:"]) > most
            && sum(proc, "smaps_rollup", ["Pss_Anon:", "Pss_Shmem:"]) > most
    }

    fn over_disk(&self) -> Option<Limit> {
        let capacity = disk::capacity(Path::new(".")).ok()?;
        // The rest of the disk is the event log's. This also catches files that are open but have no name.
        if capacity.free < capacity.floor() / 2 && capacity.free + capacity.floor() / 16 < self.free_at_start {
            return Some(Limit::FreeSpace);
        }
        let (mut waiting, mut total) = (self.folders.iter().map(PathBuf::from).collect::<Vec<_>>(), 0);
        let most = self.limits.disk * self.folders.len() as u64;
        while let Some(folder) = waiting.pop().filter(|_| total <= most) {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let Ok(metadata) = entry.metadata() else { continue };
                let links = if metadata.is_dir() { 1 } else { metadata.nlink().max(1) };
                total += (metadata.blocks() * 512 / links).max(LEAST_FOR_A_FILE);
                waiting.extend(metadata.is_dir().then(|| entry.path()));
            }
        }
        (total > most).then_some(Limit::Disk)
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
