//! Limits on memory and processes, where systemd has delegated a cgroup (version 2) to us.

use super::messages::Limits;
use crate::base::files::AtPath;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The keeper and the first process.
const OUR_PROCESSES: u64 = 2;

pub struct Cgroups(PathBuf);

/// One sandbox's. It is removed on drop.
pub struct Cgroup(PathBuf);

fn write(folder: &Path, file: &str, value: impl ToString) -> io::Result<()> {
    let path = folder.join(file);
    fs::write(&path, value.to_string()).at(&path)
}

impl Cgroups {
    /// Moves this process one level down, since a cgroup with limits below it may hold none itself.
    pub fn claim() -> Option<Self> {
        let membership = fs::read_to_string("/proc/self/cgroup").ok()?;
        let ours = Path::new("/sys/fs/cgroup").join(membership.lines().find_map(|line| line.strip_prefix("0::/"))?);
        let is_set = |name: &str| {
            let mut value = [0];
            rustix::fs::getxattr(&ours, name, &mut value).is_ok() && value == *b"1"
        };
        let controllers = fs::read_to_string(ours.join("cgroup.controllers")).ok()?;
        let has = |name: &str| controllers.split_whitespace().any(|it| it == name);
        // A process that the service merely started, such as a shell's child, has no claim on it.
        let is_alone = fs::read_to_string(ours.join("cgroup.procs")).ok()?.trim() == std::process::id().to_string();
        // A user's own systemd marks no cgroup before version 255.
        let is_users = ours
            .metadata()
            .is_ok_and(|folder| folder.uid() != 0 && folder.uid() == rustix::process::geteuid().as_raw());
        if !(is_alone
            && (is_users || is_set("user.delegate") || is_set("trusted.delegate"))
            && has("memory")
            && has("pids"))
        {
            return None;
        }
        let claim = || {
            fs::create_dir_all(ours.join("daemon")).at(&ours)?;
            write(&ours.join("daemon"), "cgroup.procs", std::process::id())?;
            write(&ours, "cgroup.subtree_control", "+memory +pids")
        };
        claim().inspect_err(|error| tracing::warn!(%error, "cannot use the delegated cgroup")).ok()?;
        Some(Self(ours))
    }

    pub(super) fn enclose(&self, keeper: u32, limits: &Limits) -> io::Result<Cgroup> {
        let cgroup = Cgroup(self.0.join(format!("sandbox-{keeper}")));
        fs::create_dir_all(&cgroup.0).at(&cgroup.0)?;
        if let Some(bytes) = limits.memory {
            write(&cgroup.0, "memory.max", bytes)?;
            // A kernel without swap has no such file.
            let _ = write(&cgroup.0, "memory.swap.max", 0);
        }
        write(&cgroup.0, "pids.max", limits.processes + OUR_PROCESSES)?;
        write(&cgroup.0, "cgroup.procs", keeper)?;
        Ok(cgroup)
    }
}

impl Cgroup {
    /// How many of its processes the kernel has killed for lack of memory.
    pub fn memory_kills(&self) -> u64 {
        let events = fs::read_to_string(self.0.join("memory.events")).unwrap_or_default();
        events.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).unwrap_or(0)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // One that stays goes when the service stops.
        let _ = write(&self.0, "cgroup.kill", 1);
        let _ = fs::remove_dir(&self.0);
    }
}
