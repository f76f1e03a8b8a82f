//! Finds and opens files in a tree that a command may have changed in any way. No link is followed out of the tree.

use crate::base::files::open_folder;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The limit on the links that one path may lead through.
const MAX_LINKS: usize = 40;
/// The limit on the depth of a path, each of whose levels holds a file open.
const MAX_LEVELS: usize = 512;

/// The input root as a command has left it.
pub struct OutputRoot {
    pub directory: File,
    /// The path by which the command knew the directory, and which its absolute links begin with.
    pub path_for_command: PathBuf,
}

/// What to do if a path ends at a link. Links on the way are always followed.
#[derive(Clone, Copy, PartialEq)]
pub enum LastLink {
    Follow,
    Keep,
}

/// The directory entry that a path leads to.
pub struct FoundEntry {
    pub parent: OwnedFd,
    pub name: Vec<u8>,
    pub stat: Stat,
}

pub fn file_type(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// The names in a path, the last one first.
fn reversed_names(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(Vec::from)
}

impl OutputRoot {
    /// Follows `path` one name at a time. `None` if there is no such thing. Fails with `XDEV` if the path leaves the tree.
    pub fn find(&self, path: &str, last_link: LastLink) -> rustix::io::Result<Option<FoundEntry>> {
        self.restore_permissions()?;
        // A stack, with the next name on top.
        let mut remaining: Vec<_> = reversed_names(path.as_bytes()).collect();
        let mut parent = open_folder(&self.directory, ".")?;
        // The directories above `parent`, from the root down.
        let mut ancestors = Vec::new();
        let mut links = 0;
        while links <= MAX_LINKS && ancestors.len() <= MAX_LEVELS {
            let name = remaining.pop().unwrap_or_else(|| b".".into());
            if name == b".." {
                parent = ancestors.pop().ok_or(Errno::XDEV)?;
                continue;
            }
            let stat = match rustix::fs::statat(&parent, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT | Errno::NAMETOOLONG) => return Ok(None),
                stat => stat?,
            };
            let is_last = remaining.is_empty();
            match file_type(&stat) {
                FileType::Symlink if !is_last || last_link == LastLink::Follow => {
                    let target = rustix::fs::readlinkat(&parent, &name, Vec::new())?;
                    let mut target = target.as_bytes();
                    if target.starts_with(b"/") {
                        target = self.path_below_root(target).ok_or(Errno::XDEV)?;
                        // An absolute link starts again at the root.
                        ancestors.truncate(1);
                        parent = ancestors.pop().unwrap_or(parent);
                    }
                    remaining.extend(reversed_names(target));
                    links += 1;
                }
                _ if is_last => return Ok(Some(FoundEntry { parent, name, stat })),
                FileType::Directory => {
                    let child = open_folder(&parent, &name[..])?;
                    ancestors.push(parent);
                    parent = child;
                }
                _ => return Ok(None),
            }
        }
        Ok(None)
    }

    /// Takes back the rights to the root, which the command may have given up.
    fn restore_permissions(&self) -> rustix::io::Result<()> {
        let mode = Mode::from_raw_mode(rustix::fs::fstat(&self.directory)?.st_mode);
        if !mode.contains(Mode::RWXU) {
            rustix::fs::fchmod(&self.directory, Mode::RWXU)?;
        }
        Ok(())
    }

    /// What an absolute path of the command has after the root. `None` if it does not begin with the root.
    fn path_below_root<'a>(&self, absolute: &'a [u8]) -> Option<&'a [u8]> {
        let rest = absolute.strip_prefix(self.path_for_command.as_os_str().as_bytes())?;
        (rest.is_empty() || rest.starts_with(b"/")).then_some(rest)
    }
}

/// Opens what was just found to be a regular file, even if the command has made it unreadable.
pub fn open_file(parent: impl AsFd, name: &[u8]) -> rustix::io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let open = || rustix::fs::openat(&parent, name, flags, Mode::empty()).map(File::from);
    match open() {
        Err(Errno::ACCESS) => {
            rustix::fs::chmodat(&parent, name, Mode::RUSR, AtFlags::empty())?;
            open()
        }
        opened => opened,
    }
}
