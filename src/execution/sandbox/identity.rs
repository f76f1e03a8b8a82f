//! Whom commands run as. Inside a sandbox that is always `nobody`.

use crate::base::files::AtPath;
use rustix::fs::{AtFlags, Gid, Mode, Uid};
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

pub const NOBODY: u32 = 65534;

/// Whom the rest of the machine sees.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Identity {
    Ours,
    /// Even without capabilities, root could write to /proc/sys and is exempt from the limit on processes.
    Nobody,
    /// We are root, in a user namespace that has no one else.
    LoneRoot,
}

impl Identity {
    pub fn for_confinement() -> Self {
        let has_nobody = |map: &str| {
            fs::read_to_string(map).unwrap_or_default().lines().any(|line| {
                let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
                matches!(numbers[..], [first, _, count] if (first..first + count).contains(&NOBODY.into()))
            })
        };
        match geteuid().is_root() {
            false => Self::Ours,
            true if has_nobody("/proc/self/uid_map") && has_nobody("/proc/self/gid_map") => Self::Nobody,
            true => Self::LoneRoot,
        }
    }

    /// Fills in the new user namespace of `process`.
    pub(super) fn map(self, process: u32) -> io::Result<()> {
        let write = |name: &str, text: &str| {
            let path = format!("/proc/{process}/{name}");
            fs::write(&path, text).at(Path::new(&path))
        };
        if self != Self::Nobody {
            write("setgroups", "deny")?;
        }
        [("uid_map", geteuid().as_raw()), ("gid_map", getegid().as_raw())].into_iter().try_for_each(|(map, ours)| {
            match self {
                Self::Nobody if ours != NOBODY => write(map, &format!("{ours} {ours} 1\n{NOBODY} {NOBODY} 1\n")),
                _ => write(map, &format!("{NOBODY} {ours} 1\n")),
            }
        })
    }

    /// Makes the commands the owner of something that we created.
    pub fn hand_over(self, folder: impl AsFd, path: &Path) -> rustix::io::Result<()> {
        if self != Self::Nobody {
            return Ok(());
        }
        let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
        rustix::fs::chownat(folder, path, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)
    }

    pub fn create_folder(self, folder: impl AsFd, path: &Path) -> rustix::io::Result<()> {
        let mode = Mode::from_raw_mode(0o755);
        rustix::fs::mkdirat(&folder, path, mode)?;
        // Our umask must not show in results.
        rustix::fs::chmodat(&folder, path, mode, AtFlags::empty())?;
        self.hand_over(folder, path)
    }
}
