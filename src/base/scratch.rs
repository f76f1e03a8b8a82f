//! Directories for temporary work, whose names show that they are ours. Their parent may be a link to a directory that
//! others use too, so a start removes only those that have such a name.

use super::files::AtPath;
use std::path::{Path, PathBuf};
use std::{fs, io};

const PREFIX: &str = "buildyard-";
const DIGITS: usize = 8;

/// A new path in `parent`.
pub fn new_path(parent: &Path) -> PathBuf {
    parent.join(format!("{PREFIX}{}", &uuid::Uuid::new_v4().to_string()[..DIGITS]))
}

/// The directories that earlier runs have left in `parent`, which may be missing.
pub fn leftovers(parent: &Path) -> io::Result<Vec<PathBuf>> {
    with_prefix(parent, PREFIX)
}

/// The directories in `parent` that are named as in format 1, without the prefix. They may be somebody else's.
pub fn possible_leftovers_of_format_1(parent: &Path) -> io::Result<Vec<PathBuf>> {
    with_prefix(parent, "")
}

fn with_prefix(parent: &Path, prefix: &str) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(parent) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at(parent)?,
    };
    let mut found = Vec::new();
    for entry in entries.flatten() {
        let name = entry.file_name();
        let Some(digits) = name.to_str().and_then(|name| name.strip_prefix(prefix)) else { continue };
        if digits.len() == DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            found.push(entry.path());
        }
    }
    Ok(found)
}
