//! File operations whose errors name the file.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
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

/// Removes a file that may be gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).at(path),
        _ => Ok(()),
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
