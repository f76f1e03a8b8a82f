//! Finding and opening files in a tree that a command has had its way with. No link is followed out of it.

use crate::base::files::open_folder;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

const MOST_LINKS: usize = 40;
/// Each holds a file open.
const MOST_LEVELS: usize = 512;

pub struct Root<'a> {
    pub folder: File,
    /// What the command knew it as, for its absolute links.
    pub path: &'a [u8],
}

pub struct Found {
    pub parent: OwnedFd,
    pub name: Vec<u8>,
    pub stat: Stat,
}

pub fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

fn reversed_names(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(Vec::from)
}

impl Root<'_> {
    /// `None` if there is no such thing. Fails with `XDEV` if the path leaves the tree.
    pub fn find(&self, path: &str, follow_last: bool) -> rustix::io::Result<Option<Found>> {
        if !Mode::from_raw_mode(rustix::fs::fstat(&self.folder)?.st_mode).contains(Mode::RWXU) {
            rustix::fs::fchmod(&self.folder, Mode::RWXU)?;
        }
        let (mut left, mut links) = (reversed_names(path.as_bytes()).collect::<Vec<_>>(), 0);
        let (mut parent, mut above) = (open_folder(&self.folder, ".")?, Vec::new());
        loop {
            let name = left.pop().unwrap_or_else(|| b".".into());
            if name == b".." {
                parent = above.pop().ok_or(Errno::XDEV)?;
                continue;
            }
            let stat = match rustix::fs::statat(&parent, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT | Errno::NAMETOOLONG) => return Ok(None),
                stat => stat?,
            };
            match kind(&stat) {
                FileType::Symlink if follow_last || !left.is_empty() => {
                    let target = rustix::fs::readlinkat(&parent, &name, Vec::new())?;
                    let mut target = target.as_bytes();
                    if target.starts_with(b"/") {
                        let inside = target.strip_prefix(self.path).filter(|rest| matches!(rest, [] | [b'/', ..]));
                        target = inside.ok_or(Errno::XDEV)?;
                        parent = above.drain(..).next().unwrap_or(parent);
                    }
                    left.extend(reversed_names(target));
                    links += 1;
                }
                _ if left.is_empty() => return Ok(Some(Found { parent, name, stat })),
                FileType::Directory => {
                    let child = open_folder(&parent, &name[..])?;
                    above.push(std::mem::replace(&mut parent, child));
                }
                _ => return Ok(None),
            }
            if links > MOST_LINKS || above.len() > MOST_LEVELS {
                return Ok(None);
            }
        }
    }
}

/// Opens what was just found to be a regular file, even if the command has made it unreadable.
pub fn open_file(parent: impl AsFd, name: &[u8]) -> rustix::io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let open = || rustix::fs::openat(&parent, name, flags, Mode::empty()).map(File::from);
    match open() {
        Err(Errno::ACCESS) => rustix::fs::chmodat(&parent, name, Mode::RUSR, AtFlags::empty()).and_then(|()| open()),
        file => file,
    }
}
