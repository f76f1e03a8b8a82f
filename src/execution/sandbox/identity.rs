//! The user that commands run as. Inside a sandbox that is always `nobody`; this decides who it is outside.

use crate::base::files::AtPath;
use rustix::fs::{AtFlags, Gid, Mode, Uid};
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

/// The id of the user `nobody` and of its group.
pub const NOBODY: u32 = 65534;

/// The user that the rest of the machine sees a command as.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Identity {
    /// The daemon's own user.
    Ours,
    /// `nobody`, for a daemon that is root. Even without capabilities, root could write to /proc/sys and is exempt from
    /// the limit on processes.
    Nobody,
    /// Root, for a daemon that is root in a user namespace that has no other user.
    LoneRoot,
}

/// Whether the uid_map or gid_map at `path` has the id of `nobody`.
fn maps_nobody(path: &str) -> bool {
    let map = fs::read_to_string(path).unwrap_or_default();
    map.lines().any(|line| {
        let numbers: Vec<u64> = line.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        let [first_inside, _first_outside, count] = numbers[..] else { return false };
        (first_inside..first_inside + count).contains(&u64::from(NOBODY))
    })
}

impl Identity {
    /// The identity that confined commands of this process get.
    pub fn for_confinement() -> Self {
        if !geteuid().is_root() {
            Self::Ours
        } else if maps_nobody("/proc/self/uid_map") && maps_nobody("/proc/self/gid_map") {
            Self::Nobody
        } else {
            Self::LoneRoot
        }
    }

    /// Maps the users and groups of the user namespace that the process `pid` has just entered.
    pub(super) fn write_id_maps(self, pid: u32) -> io::Result<()> {
        let write = |name: &str, text: &str| {
            let path = format!("/proc/{pid}/{name}");
            fs::write(&path, text).at(Path::new(&path))
        };
        if self != Self::Nobody {
            write("setgroups", "deny")?;
        }
        write("uid_map", &self.id_map(geteuid().as_raw()))?;
        write("gid_map", &self.id_map(getegid().as_raw()))
    }

    /// The text of a uid_map or gid_map. Each line has an id inside, the id outside, and a count.
    fn id_map(self, our_id: u32) -> String {
        if self == Self::Nobody && our_id != NOBODY {
            format!("{our_id} {our_id} 1\n{NOBODY} {NOBODY} 1\n")
        } else {
            format!("{NOBODY} {our_id} 1\n")
        }
    }

    /// Makes this identity the owner of something that the daemon created.
    pub fn take_ownership(self, parent: impl AsFd, path: &Path) -> rustix::io::Result<()> {
        if self != Self::Nobody {
            return Ok(());
        }
        let user = Uid::from_raw(NOBODY);
        let group = Gid::from_raw(NOBODY);
        rustix::fs::chownat(parent, path, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)
    }

    /// Creates a directory that this identity owns.
    pub fn create_directory(self, parent: impl AsFd, path: &Path) -> rustix::io::Result<()> {
        let mode = Mode::from_raw_mode(0o755);
        rustix::fs::mkdirat(&parent, path, mode)?;
        // Our umask must not show in results.
        rustix::fs::chmodat(&parent, path, mode, AtFlags::empty())?;
        self.take_ownership(parent, path)
    }
}
