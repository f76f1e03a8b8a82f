//! File operations whose errors name the file.

use anyhow::Context;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

pub trait AtPath<T> {
    /// Puts `path` in front of the error's message and keeps its kind.
    fn at(self, path: &Path) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, path: &Path) -> io::Result<T> {
        self.map_err(Into::into).map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
    }
}

/// The extension of a file that [`replace`] was still writing.
pub const UNFINISHED: &str = "unfinished";

/// Writes a file so that a crash leaves either all of it or what was there before.
pub fn replace(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let unfinished = path.with_extension(UNFINISHED);
    let write = || {
        let mut file = BufWriter::new(File::create(&unfinished)?);
        fill(&mut file)?;
        file.into_inner()?.sync_data()?;
        fs::rename(&unfinished, path)
    };
    write().at(path).inspect_err(|_| drop(remove(&unfinished)))
}

/// Reads a file that a person wrote, however their editor saved it. The error does not name the file.
pub fn read_text(path: &Path) -> io::Result<String> {
    const LONGEST: u64 = 1 << 20;
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LONGEST {
        return Err(io::Error::other(format!("it is larger than {}", super::size::Size(LONGEST))));
    }
    super::text::decode_file(&bytes).map_err(io::Error::other)
}

/// Reads a token or a key from the file that `setting` names, without the space around it.
pub fn read_secret(path: &Path, setting: &str) -> anyhow::Result<String> {
    let text = read_text(path).with_context(|| format!("cannot read {setting}, {}", path.display()))?;
    anyhow::ensure!(!text.trim().is_empty(), "{setting}, {}, is empty", path.display());
    Ok(text.trim().into())
}

/// Removes a file that may be gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).at(path),
        _ => Ok(()),
    }
}

/// Opens a folder of ours without following a link, and takes back the rights to it that a command gave up.
pub fn open_folder(parent: impl AsFd, name: impl rustix::path::Arg + Copy) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = || rustix::fs::openat(&parent, name, flags, Mode::empty());
    match open() {
        Ok(folder) if Mode::from_raw_mode(rustix::fs::fstat(&folder)?.st_mode).contains(Mode::RWXU) => Ok(folder),
        Ok(_) | Err(Errno::ACCESS) => {
            rustix::fs::chmodat(&parent, name, Mode::RWXU, AtFlags::empty()).and_then(|()| open())
        }
        failure => failure,
    }
}

/// The entries of an open folder. A type may be unknown.
pub fn entries(folder: impl AsFd) -> rustix::io::Result<impl Iterator<Item = rustix::io::Result<(CString, FileType)>>> {
    let entries =
        Dir::read_from(folder)?.map(|entry| entry.map(|entry| (entry.file_name().to_owned(), entry.file_type())));
    Ok(entries.filter(|entry| !entry.as_ref().is_ok_and(|(name, _)| matches!(name.as_bytes(), b"." | b".."))))
}

/// Removes a folder that may be gone already, however deep it is and whatever its permissions. Nothing may be using it.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    let remove_files = |folder: &OwnedFd| {
        let mut folders = Vec::new();
        for entry in entries(folder)? {
            let (name, kind) = entry?;
            match if kind.is_dir() { Err(Errno::ISDIR) } else { rustix::fs::unlinkat(folder, &name, AtFlags::empty()) }
            {
                Err(Errno::ISDIR) => folders.push(name),
                outcome => outcome?,
            }
        }
        Ok::<_, Errno>(folders)
    };
    let empty = |mut folder: OwnedFd| {
        // For each level, the folders that are left. Only the deepest is open, and it is the last of the level above.
        let mut levels = vec![remove_files(&folder)?];
        loop {
            if let Some(name) = levels.last().and_then(|level| level.last()) {
                folder = open_folder(&folder, name.as_c_str())?;
                levels.push(remove_files(&folder)?);
                continue;
            }
            levels.pop();
            let Some(emptied) = levels.last_mut().and_then(Vec::pop) else { return Ok(()) };
            folder = open_folder(&folder, "..")?;
            rustix::fs::unlinkat(&folder, &emptied, AtFlags::REMOVEDIR)?;
        }
    };
    match open_folder(rustix::fs::CWD, path) {
        Err(Errno::NOENT) => Ok(()),
        // An unconfined command can put anything in its place.
        Err(Errno::NOTDIR | Errno::LOOP) => remove(path),
        folder => folder.and_then(empty).at(path).and_then(|()| fs::remove_dir(path).at(path)),
    }
}

/// Makes the names in a folder survive a power cut.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).at(path)
}

pub fn is_disk_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Gives `use_path` a name for the socket at `path` that fits the kernel's 107 bytes, however deep its folder lies.
pub fn with_short_path<T>(path: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > 107 => {
            let folder = File::open(folder)?;
            use_path(&Path::new("/proc/self/fd").join(std::os::fd::AsRawFd::as_raw_fd(&folder).to_string()).join(name))
        }
        _ => use_path(path),
    }
}
