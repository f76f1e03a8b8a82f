//! The care of a SQLite file from outside: checking it, removing it, and leaving room on its disk.

use super::sqlite::is_transient;
use crate::base::disk;
use crate::base::files::{self, AtPath};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use rustix::fs::Access;
use rustix::io::Errno;
use std::io;
use std::path::{Path, PathBuf};

/// A file whose name ends in `.sqlite`, and the two companions that SQLite keeps beside it.
fn with_companions(path: &Path) -> [PathBuf; 3] {
    ["sqlite", "sqlite-wal", "sqlite-shm"].map(|extension| path.with_extension(extension))
}

/// Removes a file and its companions. They may be gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    for path in with_companions(path) {
        files::remove(&path)?;
    }
    Ok(())
}

/// Fails if the file's disk is nearly full, because what is left of it then belongs to the log.
pub fn require_room(path: &Path) -> io::Result<()> {
    // Neither the file nor its directory need be there yet.
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(Path::new("."));
    let capacity = disk::capacity(existing).at(path)?;
    if capacity.free < capacity.floor() / 3 {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "the SQL file cannot follow the log"));
    }
    Ok(())
}

/// Whether `error` speaks against the file at `path`, so that a new file would help.
pub fn is_at_fault(path: &Path, error: &rusqlite::Error) -> bool {
    if error.sqlite_error_code() == Some(ErrorCode::CannotOpen) {
        // SQLite says the same when the process has no file descriptor left.
        let is_forbidden =
            |path: &PathBuf| rustix::fs::access(path, Access::READ_OK | Access::WRITE_OK) == Err(Errno::ACCESS);
        return !path.exists() || with_companions(path).iter().any(is_forbidden);
    }
    !is_transient(error)
}

/// Runs one of SQLite's checks, which answers `ok` or names the first fault.
fn run_check(path: &Path, pragma: &str) -> rusqlite::Result<String> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.query_row(pragma, [], |row| row.get(0))
}

/// Reads all of a file, and returns its first fault. Indices are not compared with their tables.
pub fn quick_check(path: &Path) -> Result<(), String> {
    match run_check(path, "PRAGMA quick_check(1)") {
        Ok(verdict) if verdict == "ok" => Ok(()),
        Ok(fault) => Err(fault),
        Err(error) => Err(error.to_string()),
    }
}

/// Whether a file is missing, or fails SQLite's full check. A check that cannot be run just now finds no damage.
pub fn is_damaged(path: &Path) -> bool {
    match run_check(path, "PRAGMA integrity_check(1)") {
        Ok(verdict) => verdict != "ok",
        Err(error) => is_at_fault(path, &error),
    }
}
