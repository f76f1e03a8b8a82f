//! Limits on memory and processes, where systemd has delegated a cgroup (version 2) to us.

use super::messages::Limits;
use crate::base::files::AtPath;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The processes in a sandbox's cgroup that are not the command's: the keeper and the init process.
const OUR_PROCESSES: u64 = 2;

/// The delegated cgroup, below which each sandbox gets its own.
pub struct Cgroups {
    path: PathBuf,
}

/// The cgroup of one sandbox. It is removed on drop.
pub struct Cgroup {
    path: PathBuf,
}

fn write(cgroup: &Path, file: &str, value: impl ToString) -> io::Result<()> {
    let path = cgroup.join(file);
    fs::write(&path, value.to_string()).at(&path)
}

/// The path of the cgroup that this process is in.
fn own_cgroup() -> Option<PathBuf> {
    let membership = fs::read_to_string("/proc/self/cgroup").ok()?;
    let name = membership.lines().find_map(|line| line.strip_prefix("0::/"))?;
    Some(Path::new("/sys/fs/cgroup").join(name))
}

fn holds_only_this_process(cgroup: &Path) -> bool {
    let processes = fs::read_to_string(cgroup.join("cgroup.procs")).unwrap_or_default();
    processes.trim() == std::process::id().to_string()
}

fn is_delegated(cgroup: &Path) -> bool {
    let is_marked = |attribute: &str| {
        let mut value = [0];
        rustix::fs::getxattr(cgroup, attribute, &mut value).is_ok() && value == *b"1"
    };
    // A user's own systemd marks no cgroup before version 255.
    let user = rustix::process::geteuid();
    let is_owned_by_user = !user.is_root() && cgroup.metadata().is_ok_and(|metadata| metadata.uid() == user.as_raw());
    is_owned_by_user || is_marked("user.delegate") || is_marked("trusted.delegate")
}

fn has_needed_controllers(cgroup: &Path) -> bool {
    let controllers = fs::read_to_string(cgroup.join("cgroup.controllers")).unwrap_or_default();
    let has = |wanted: &str| controllers.split_whitespace().any(|controller| controller == wanted);
    has("memory") && has("pids")
}

/// Turns the controllers on for the cgroups below. This process first moves one level down, since a cgroup with limits
/// below it may hold no process itself.
fn enable_controllers(cgroup: &Path) -> io::Result<()> {
    let daemon = cgroup.join("daemon");
    fs::create_dir_all(&daemon).at(cgroup)?;
    write(&daemon, "cgroup.procs", std::process::id())?;
    write(cgroup, "cgroup.subtree_control", "+memory +pids")
}

impl Cgroups {
    /// Takes over the cgroup that this process is in. `None` unless it was delegated to us and can enforce our limits.
    pub fn claim() -> Option<Self> {
        let path = own_cgroup()?;
        // A process that the service merely started, such as a shell's child, has no claim on the service's cgroup.
        if !holds_only_this_process(&path) || !is_delegated(&path) || !has_needed_controllers(&path) {
            return None;
        }
        if let Err(error) = enable_controllers(&path) {
            tracing::warn!(%error, "cannot use the delegated cgroup");
            return None;
        }
        Some(Self { path })
    }

    /// Makes a cgroup with these limits, and moves the keeper into it.
    pub(super) fn create_for_keeper(&self, keeper_pid: u32, limits: &Limits) -> io::Result<Cgroup> {
        let cgroup = Cgroup { path: self.path.join(format!("sandbox-{keeper_pid}")) };
        fs::create_dir_all(&cgroup.path).at(&cgroup.path)?;
        if let Some(bytes) = limits.memory {
            write(&cgroup.path, "memory.max", bytes)?;
            // A kernel without swap has no such file.
            let _ = write(&cgroup.path, "memory.swap.max", 0);
        }
        write(&cgroup.path, "pids.max", limits.processes + OUR_PROCESSES)?;
        write(&cgroup.path, "cgroup.procs", keeper_pid)?;
        Ok(cgroup)
    }
}

impl Cgroup {
    /// How many of this cgroup's processes the kernel has killed for lack of memory.
    pub fn memory_kills(&self) -> u64 {
        let events = fs::read_to_string(self.path.join("memory.events")).unwrap_or_default();
        let count = events.lines().find_map(|line| line.strip_prefix("oom_kill "));
        count.and_then(|count| count.parse().ok()).unwrap_or(0)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A cgroup that cannot be removed now goes when the service stops.
        let _ = write(&self.path, "cgroup.kill", 1);
        let _ = fs::remove_dir(&self.path);
    }
}
