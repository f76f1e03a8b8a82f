//! File operations whose errors name the file.

use super::size::{MIB, Size};
use anyhow::Context;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

/// Adds a file's name to the error of an operation on it.
pub trait AtPath<T> {
    /// Puts `path` in front of the error's message and keeps its kind.
    fn at(self, path: &Path) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> AtPath<T> for Result<T, E> {
    fn at(self, path: &Path) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("{}: {error}", path.display()))
        })
    }
}

/// The extension of a file that [`replace`] was still writing.
pub const UNFINISHED: &str = "unfinished";
/// The largest file that [`read_text`] reads.
const MAX_TEXT_BYTES: u64 = MIB;
/// The longest path of a socket that the kernel takes.
const MAX_SOCKET_PATH_BYTES: usize = 107;

/// Writes a file so that a crash leaves either all of it or what was there before.
pub fn replace(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let unfinished = path.with_extension(UNFINISHED);
    let write = || {
        let mut file = BufWriter::new(File::create(&unfinished)?);
        fill(&mut file)?;
        file.into_inner()?.sync_data()?;
        fs::rename(&unfinished, path)
    };
    let outcome = write().at(path);
    if outcome.is_err() {
        let _ = remove(&unfinished);
    }
    outcome
}

/// Reads a file that a person wrote, however their editor saved it. The error does not name the file.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        return Err(io::Error::other(format!("it is larger than {}", Size(MAX_TEXT_BYTES))));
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
            rustix::fs::chmodat(&parent, name, Mode::RWXU, AtFlags::empty())?;
            open()
        }
        failure => failure,
    }
}

/// The name and the type of each entry of an open folder, without `.` and `..`. A type may be unknown.
pub fn entries(folder: impl AsFd) -> rustix::io::Result<impl Iterator<Item = rustix::io::Result<(CString, FileType)>>> {
    Ok(Dir::read_from(folder)?.filter_map(|entry| match entry {
        Ok(entry) if matches!(entry.file_name().to_bytes(), b"." | b"..") => None,
        Ok(entry) => Some(Ok((entry.file_name().to_owned(), entry.file_type()))),
        Err(error) => Some(Err(error)),
    }))
}

/// Removes a folder that may be gone already, however deep it is and whatever its permissions. Nothing may be using it.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    let folder = match open_folder(rustix::fs::CWD, path) {
        Err(Errno::NOENT) => return Ok(()),
        // An unconfined command can put anything in the folder's place.
        Err(Errno::NOTDIR | Errno::LOOP) => return remove(path),
        opened => opened.at(path)?,
    };
    empty_folder(folder).at(path)?;
    fs::remove_dir(path).at(path)
}

/// Removes all that is in `folder`, without recursion and with only one folder open at a time.
fn empty_folder(mut folder: OwnedFd) -> rustix::io::Result<()> {
    // For each level, the subfolders that are left. The open folder is the last of the level above its own.
    let mut levels = vec![remove_files(&folder)?];
    loop {
        if let Some(subfolder) = levels.last().and_then(|level| level.last()) {
            folder = open_folder(&folder, subfolder.as_c_str())?;
            levels.push(remove_files(&folder)?);
            continue;
        }
        levels.pop();
        let Some(emptied) = levels.last_mut().and_then(Vec::pop) else { return Ok(()) };
        folder = open_folder(&folder, "..")?;
        rustix::fs::unlinkat(&folder, &emptied, AtFlags::REMOVEDIR)?;
    }
}

/// Removes the entries of `folder` that are not folders, and returns the names of those that are.
fn remove_files(folder: &OwnedFd) -> rustix::io::Result<Vec<CString>> {
    let mut subfolders = Vec::new();
    for entry in entries(folder)? {
        let (name, file_type) = entry?;
        if file_type.is_dir() {
            subfolders.push(name);
            continue;
        }
        match rustix::fs::unlinkat(folder, &name, AtFlags::empty()) {
            // The entry's type was unknown.
            Err(Errno::ISDIR) => subfolders.push(name),
            outcome => outcome?,
        }
    }
    Ok(subfolders)
}

/// Makes the names in a folder survive a power cut.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).at(path)
}

/// Whether a write failed for lack of space, be it the disk's, a quota's or a limit on file size.
pub fn is_disk_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Gives `use_path` a name for the socket at `path` that fits the kernel's limit, however deep its folder lies.
pub fn with_short_path<T>(path: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > MAX_SOCKET_PATH_BYTES => {
            let folder = File::open(folder)?;
            let short_folder = format!("/proc/self/fd/{}", folder.as_raw_fd());
            use_path(&Path::new(&short_folder).join(name))
        }
        _ => use_path(path),
    }
}
