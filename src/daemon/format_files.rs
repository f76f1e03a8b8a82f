//! The two files that mark a data folder as ours and give its format. Either is enough, and mends the other.
//!
//! `FORMAT` holds one line with the number. `FORMAT.copy` holds that line twice, so damage cannot turn it into another
//! number. The copy is written first, by every version. Format 1 had no copy.

use crate::base::files::{self, AtPath};
use crate::base::text::quote;
use anyhow::{Result, bail};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

pub const FORMAT_FILE: &str = "FORMAT";
pub const COPY_FILE: &str = "FORMAT.copy";
const PREFIX: &str = "buildyard data format ";
/// More than either file ever holds.
const MAX_BYTES: u64 = 256;

/// What the two files say.
pub struct FormatFiles {
    pub format: u32,
    /// Which file is lost or damaged, if one is.
    pub fault: Option<String>,
    /// Whether both files are there and give `format`.
    pub are_complete: bool,
}

pub fn line(format: u32) -> String {
    format!("{PREFIX}{format}\n")
}

fn parse_line(bytes: &[u8]) -> Option<u32> {
    let number = str::from_utf8(bytes).ok()?.trim().strip_prefix(PREFIX)?;
    number.parse().ok().filter(|&format| format > 0)
}

fn parse_copy(bytes: &[u8]) -> Option<u32> {
    let format = parse_line(&bytes[..bytes.len() / 2])?;
    (bytes == line(format).repeat(2).as_bytes()).then_some(format)
}

/// The start of a small file, or `None` if nothing has its name. What is no file, or cannot be read from a failing
/// disk, counts as holding one byte that is in none of our files.
pub fn read_start(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let unreadable = Some(b"?".to_vec());
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        found => found.at(path)?,
    };
    if !path.is_file() {
        return Ok(unreadable);
    }
    let mut bytes = Vec::new();
    match File::open(path).at(path)?.take(MAX_BYTES).read_to_end(&mut bytes) {
        Ok(_) => Ok(Some(bytes)),
        Err(_) => Ok(unreadable),
    }
}

fn differ_in_one_bit(left: &[u8], right: &[u8]) -> bool {
    let differing_bits: u32 = left.iter().zip(right).map(|(left, right)| (left ^ right).count_ones()).sum();
    left.len() == right.len() && differing_bits == 1
}

impl FormatFiles {
    /// Reads the files of `folder`. `None` if it has neither, and an error if neither is ours.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let main = read_start(&folder.join(FORMAT_FILE))?;
        let copy = read_start(&folder.join(COPY_FILE))?;
        if let Some(format) = copy.as_deref().and_then(parse_copy) {
            return Ok(Some(Self::with_sound_copy(format, main.as_deref())));
        }
        let Some(main) = main else { return Ok(None) };
        let Some(format) = parse_line(&main) else {
            bail!("its {FORMAT_FILE} file is not ours: {}", quote(&String::from_utf8_lossy(&main)));
        };
        let fault = match copy {
            Some(_) => Some(format!("{COPY_FILE} is damaged")),
            None if format > 1 => Some(format!("{COPY_FILE} is missing")),
            None => None,
        };
        Ok(Some(Self { format, fault, are_complete: false }))
    }

    fn with_sound_copy(format: u32, main: Option<&[u8]>) -> Self {
        let faulty = |how| Self { format, fault: Some(format!("{FORMAT_FILE} is {how}")), are_complete: false };
        let Some(main) = main else { return faulty("missing") };
        if main == line(format).as_bytes() {
            return Self { format, fault: None, are_complete: true };
        }
        match parse_line(main) {
            Some(other) if other == format || differ_in_one_bit(main, line(format).as_bytes()) => faulty("damaged"),
            // A lower number is left by a crash between the two writes. A higher one is believed, to be safe.
            Some(other) => Self { format: format.max(other), fault: None, are_complete: false },
            None => faulty("damaged"),
        }
    }

    /// Writes both files durably.
    pub fn write(folder: &Path, format: u32) -> io::Result<()> {
        files::replace(&folder.join(COPY_FILE), |file| file.write_all(line(format).repeat(2).as_bytes()))?;
        files::sync_folder(folder)?;
        files::replace(&folder.join(FORMAT_FILE), |file| file.write_all(line(format).as_bytes()))?;
        files::sync_folder(folder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flip_or_cut_of_one_file_changes_the_format_or_goes_unnoticed() {
        let folder = tempfile::tempdir().unwrap();
        FormatFiles::write(folder.path(), 2).unwrap();
        for name in [FORMAT_FILE, COPY_FILE] {
            let path = folder.path().join(name);
            let sound = fs::read(&path).unwrap();
            let mut variants: Vec<_> = (0..sound.len()).map(|length| sound[..length].to_vec()).collect();
            for bit in 0..sound.len() * 8 {
                let mut flipped = sound.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                variants.push(flipped);
            }
            for variant in variants {
                fs::write(&path, &variant).unwrap();
                let found = FormatFiles::read(folder.path()).unwrap().unwrap();
                assert_eq!(found.format, 2, "{variant:?}");
                assert_eq!(found.fault, Some(format!("{name} is damaged")), "{variant:?}");
            }
            fs::write(&path, sound).unwrap();
        }
    }

    #[test]
    fn a_crash_while_the_format_is_raised_is_no_fault() {
        let folder = tempfile::tempdir().unwrap();
        FormatFiles::write(folder.path(), 2).unwrap();
        fs::write(folder.path().join(FORMAT_FILE), line(1)).unwrap();
        let found = FormatFiles::read(folder.path()).unwrap().unwrap();
        assert_eq!((found.format, found.fault, found.are_complete), (2, None, false));
    }
}
