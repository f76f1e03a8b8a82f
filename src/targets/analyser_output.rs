//! Reads what an analyser has left in its directory: the targets that it built, or its log. It waits for the disk.

use super::key::TargetKey;
use super::{Error, Mode};
use crate::base::files::AtPath;
use crate::base::git::Kind;
use crate::base::size::MIB;
use crate::cache::Hash;
use bytes::Bytes;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

/// The file, in an analyser's directory, that takes its standard error.
pub const LOG_FILE: &str = "log";
/// justbuild's local build root, in an analyser's directory.
pub const BUILD_ROOT: &str = "root";
/// Of a longer log, only the end is kept.
const MAX_LOG_BYTES: u64 = 4 * MIB;
/// How much of the log's end goes into the error of an analyser that could not start its build.
const QUOTED_LOG_BYTES: usize = 1000;
/// justbuild's exit codes for a failed build, failed artifacts and a failed analysis.
const BUILD_FAILURE_CODES: [i32; 3] = [1, 2, 8];

#[derive(Clone, Copy)]
pub enum AnalyserExit {
    Ended(ExitStatus),
    /// The analyser was killed after this long.
    TimedOut(Duration),
}

pub enum AnalysisOutcome {
    /// The build succeeded. These are all export targets that it built, on the way too.
    Built(Vec<BuiltTarget>),
    Failed {
        log: Bytes,
    },
}

pub struct BuiltTarget {
    /// The hash of the target cache key.
    pub key: Hash,
    pub label: String,
    /// The target's value, as JSON.
    pub value: Bytes,
}

pub fn read(directory: &Path, mode: Mode, exit: AnalyserExit) -> Result<AnalysisOutcome, Error> {
    if matches!(exit, AnalyserExit::Ended(status) if status.success()) {
        let targets = read_target_cache(directory, mode).at(directory)?;
        return Ok(AnalysisOutcome::Built(targets));
    }
    let mut log = read_log(directory)?;
    let remark = match exit {
        AnalyserExit::TimedOut(timeout) => {
            format!("\nThe build was ended after {timeout:?}, which is the setting just.timeout.\n")
        }
        AnalyserExit::Ended(status) => match status.code() {
            Some(code) if BUILD_FAILURE_CODES.contains(&code) => String::new(),
            Some(_) => {
                let end = String::from_utf8_lossy(&log[log.len().saturating_sub(QUOTED_LOG_BYTES)..]);
                return Err(Error::Unmet(format!("justbuild could not start the build ({status}): {end}")));
            }
            None => format!("\njustbuild ended with {status}, perhaps at the setting just.max_memory.\n"),
        },
    };
    log.extend(remark.as_bytes());
    Ok(AnalysisOutcome::Failed { log: log.into() })
}

fn read_log(directory: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(directory.join(LOG_FILE))?;
    let start = file.metadata()?.len().saturating_sub(MAX_LOG_BYTES);
    file.seek(SeekFrom::Start(start))?;
    let mut log = Vec::new();
    file.take(MAX_LOG_BYTES).read_to_end(&mut log)?;
    Ok(log)
}

/// Reads the target cache of the build root. Its layout is justbuild's own affair, so whatever is not as expected is
/// passed over, and the target then counts as not built.
fn read_target_cache(directory: &Path, mode: Mode) -> io::Result<Vec<BuiltTarget>> {
    let hash_name = match mode {
        Mode::Native => "git-sha1",
        Mode::Compatible => "compatible-sha256",
    };
    let storage = directory.join(BUILD_ROOT).join("protocol-dependent/generation-0").join(hash_name);
    let mut targets = Vec::new();
    // An entry's path is tc/SHARD/XX/REST, where XX and REST make up the hash of its key.
    for entry in children(storage.join("tc")).flat_map(children).flat_map(children) {
        if let Some(target) = read_entry(&storage, &entry, mode)? {
            targets.push(target);
        }
    }
    Ok(targets)
}

fn read_entry(storage: &Path, entry: &Path, mode: Mode) -> io::Result<Option<BuiltTarget>> {
    let hash_start = entry.parent().and_then(Path::file_name).unwrap_or_default();
    let hash_rest = entry.file_name().unwrap_or_default();
    let key_hash = format!("{}{}", hash_start.to_string_lossy(), hash_rest.to_string_lossy());
    // The entry names the value's blob, as [HASH:SIZE:TYPE].
    let text = fs::read_to_string(entry)?;
    let value_hash = text.strip_prefix('[').and_then(|text| text.split(':').next());

    let Some(value_path) = value_hash.and_then(|hash| blob_path(storage, hash)) else { return Ok(None) };
    let Some(key) = mode.parse_hash(Kind::Blob, &key_hash) else { return Ok(None) };
    let label = read_label(storage, &key_hash).unwrap_or_default();
    let value = fs::read(value_path)?.into();
    Ok(Some(BuiltTarget { key, label, value }))
}

fn read_label(storage: &Path, key_hash: &str) -> Option<String> {
    let blob = fs::read(blob_path(storage, key_hash)?).ok()?;
    let key = TargetKey::parse(&blob).ok()?;
    Some(key.label())
}

/// Where the build root's own CAS keeps a file.
fn blob_path(storage: &Path, hash: &str) -> Option<PathBuf> {
    let (start, rest) = hash.split_at_checked(2)?;
    Some(storage.join("casf").join(start).join(rest))
}

/// The paths in a directory. There are none if it cannot be read.
fn children(directory: PathBuf) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    entries.filter_map(Result::ok).map(|entry| entry.path())
}
