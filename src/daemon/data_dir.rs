//! The data folder: where it is, who holds it, and whether it is ours.
//!
//! The daemon removes and overwrites files below the names in [`OUR_NAMES`]. So it takes a folder only if that is
//! marked as ours by the files of `format_files.rs`, or has none of those names yet.

use super::format_files::{self, COPY_FILE, FORMAT_FILE, FormatFiles};
use crate::base::files::{self, AtPath};
use crate::base::text::quote;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, io};

/// The format that this version writes. Opening a folder of an earlier one raises its number.
const FORMAT: u32 = 1;

/// The folder in which a restored log grows. It gets its usual name when it is whole.
pub const UNFINISHED_LOG: &str = "log.unfinished";
/// The file that marks a folder as ours from the start of a restore until it has a format.
const RESTORING_FILE: &str = "RESTORING";
const RESTORING_TEXT: &str = "buildyard is restoring a backup here\n";
/// The name under which each format file is written, before it gets its own.
const UNFINISHED_FORMAT_FILE: &str = "FORMAT.unfinished";
/// Every name that a daemon, a worker or a restore makes in a data folder.
const OUR_NAMES: [&str; 13] = [
    FORMAT_FILE,
    COPY_FILE,
    UNFINISHED_FORMAT_FILE,
    RESTORING_FILE,
    UNFINISHED_LOG,
    "access",
    "admin.sock",
    "cache",
    "just",
    "log",
    "sql",
    "why",
    "work",
];
/// What a restore that was killed may have left, besides its mark.
const RESTORED_NAMES: [&str; 2] = [UNFINISHED_LOG, "log"];
/// How many foreign entries a warning names.
const MAX_NAMED_ENTRIES: usize = 3;

/// The folder for data if none is named: systemd's state folder, else `name` in the user's XDG data folder.
pub fn default_folder(name: &str) -> Option<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    if let Some(state_folders) = variable("STATE_DIRECTORY") {
        return env::split_paths(&state_folders).next();
    }
    let data_home = match variable("XDG_DATA_HOME") {
        Some(path) => path,
        None => env::home_dir()?.join(".local/share"),
    };
    Some(data_home.join(name))
}

pub fn admin_socket(data_dir: &Path) -> PathBuf {
    data_dir.join("admin.sock")
}

/// A data folder that we hold the lock on. No other daemon can open it while this exists.
pub struct DataDir {
    path: PathBuf,
    /// What the operator should know about the way in which the folder was found.
    pub warnings: Vec<String>,
    _lock: File,
}

fn cannot_use(path: &Path) -> String {
    format!("cannot use the data folder {}", path.display())
}

impl DataDir {
    /// Locks the folder, and gives it the current format. It is created if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let mut data_dir = Self::lock(path)?;
        data_dir.take_or_upgrade().with_context(|| cannot_use(path))?;
        Ok(data_dir)
    }

    /// Locks a folder that has a format already, and changes nothing in it.
    pub fn open_existing(path: &Path) -> Result<(Self, FormatFiles)> {
        let not_ours = || format!("{} is not a data folder that can be read", path.display());
        fs::read_dir(path).with_context(not_ours)?;
        let data_dir = Self::lock(path)?;
        let found = data_dir.read_format().with_context(|| cannot_use(path))?;
        let found = found.context("it has no FORMAT file").with_context(not_ours)?;
        Ok((data_dir, found))
    }

    /// Locks a folder that holds no data of ours, and marks it for a restore. It is created if need be.
    /// [`Self::finish_restore`] or [`Self::abandon_restore`] must follow.
    pub fn begin_restore(path: &Path) -> Result<Self> {
        let mut data_dir = Self::lock(path)?;
        let mark = data_dir.path.join(RESTORING_FILE);
        if data_dir.has_unfinished_restore()? {
            // A restore makes nothing else until its mark is whole.
            if fs::read(&mark).at(&mark)? == RESTORING_TEXT.as_bytes() {
                data_dir.abandon_restore()?;
            }
            files::remove(&mark)?;
        }
        if let Some(name) = data_dir.first_taken_name()? {
            bail!(
                "{} is not empty: it holds {name}, and a restore replaces nothing; move it away, or name a new folder",
                path.display()
            );
        }
        data_dir.warn_of_foreign_entries()?;
        let mut file = File::create_new(&mark).at(&mark)?;
        file.write_all(RESTORING_TEXT.as_bytes()).at(&mark)?;
        file.sync_data().at(&mark)?;
        files::sync_folder(&data_dir.path)?;
        Ok(data_dir)
    }

    /// Gives a restored folder its format.
    pub fn finish_restore(&self) -> io::Result<()> {
        files::sync_folder(&self.path)?;
        FormatFiles::write(&self.path, FORMAT)?;
        files::remove(&self.path.join(RESTORING_FILE))
    }

    /// Removes all that a restore has made.
    pub fn abandon_restore(&self) -> io::Result<()> {
        for name in [FORMAT_FILE, COPY_FILE] {
            files::remove(&self.path.join(name))?;
        }
        for name in RESTORED_NAMES {
            files::remove_tree(&self.path.join(name))?;
        }
        files::remove(&self.path.join(RESTORING_FILE))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Locks the folder. It is created if need be, and left empty.
    fn lock(path: &Path) -> Result<Self> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let lock = File::open(path)?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("it is in use by another buildyard"),
                outcome => outcome?,
            }
            Ok(Self { path: std::path::absolute(path)?, warnings: Vec::new(), _lock: lock })
        };
        open().with_context(|| cannot_use(path))
    }

    /// The folder's format, if it has one. A format that we do not know is an error.
    fn read_format(&self) -> Result<Option<FormatFiles>> {
        let Some(found) = FormatFiles::read(&self.path)? else { return Ok(None) };
        let format = found.format;
        ensure!(format <= FORMAT, "it has format {format}, from a newer buildyard; this one knows format {FORMAT}");
        Ok(Some(found))
    }

    fn take_or_upgrade(&mut self) -> Result<()> {
        let Some(found) = self.read_format()? else { return self.take() };
        if self.holds_start_of(RESTORING_FILE, RESTORING_TEXT)? {
            // The restore was killed in its last step.
            files::remove(&self.path.join(RESTORING_FILE))?;
        }
        if found.format == FORMAT && found.are_complete {
            return Ok(());
        }
        match FormatFiles::write(&self.path, FORMAT) {
            Err(error) if found.format < FORMAT => return Err(error.into()),
            // A full disk must not prevent the start.
            Err(error) => self.warnings.push(format!("cannot mend the data folder's format files: {error}")),
            // A first start that was killed between the two files has made nothing else.
            Ok(()) if !self.path.join("cache").exists() && !self.path.join("log").exists() => {}
            Ok(()) => {
                if let Some(fault) = found.fault {
                    self.warnings.push(format!("the start found that the data folder's {fault}, and wrote it anew"));
                }
            }
        }
        Ok(())
    }

    /// Makes a folder without a format ours, unless that would put somebody's files at risk.
    fn take(&mut self) -> Result<()> {
        ensure!(!self.has_unfinished_restore()?, "a restore into it did not finish; run `buildyard restore` again");
        if let Some(name) = self.first_taken_name()? {
            bail!(
                "it has no FORMAT file, but holds {name}, which buildyard would overwrite; name a new or empty folder. \
                 If it is a data folder of buildyard's, write the line {:?} into a file named FORMAT there",
                format_files::line(FORMAT).trim_end()
            );
        }
        self.warn_of_foreign_entries()?;
        Ok(FormatFiles::write(&self.path, FORMAT)?)
    }

    fn has_unfinished_restore(&self) -> io::Result<bool> {
        let has_format = [FORMAT_FILE, COPY_FILE].iter().any(|name| self.path.join(name).symlink_metadata().is_ok());
        Ok(!has_format && self.holds_start_of(RESTORING_FILE, RESTORING_TEXT)?)
    }

    /// Whether the file `name` is what a crash may leave of one with `text`.
    fn holds_start_of(&self, name: &str, text: &str) -> io::Result<bool> {
        let path = self.path.join(name);
        let Some(found) = format_files::read_start(&path)? else { return Ok(false) };
        // A power cut can leave a file that has its length, but not its data.
        let is_blank = found.len() <= text.len() && found.iter().all(|&byte| byte == 0);
        Ok(!path.is_symlink() && (is_blank || text.as_bytes().starts_with(&found)))
    }

    /// The first of our names that the folder has already, apart from what a first start leaves if it is killed.
    fn first_taken_name(&self) -> io::Result<Option<&'static str>> {
        for name in OUR_NAMES {
            // The file system is asked, because some take `Work` for `work`.
            let path = self.path.join(name);
            match path.symlink_metadata() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found.at(&path)?,
            };
            if name != UNFINISHED_FORMAT_FILE || !self.has_own_unfinished_format_file()? {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    fn has_own_unfinished_format_file(&self) -> io::Result<bool> {
        for format in 1..=FORMAT {
            if self.holds_start_of(UNFINISHED_FORMAT_FILE, &format_files::line(format).repeat(2))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn warn_of_foreign_entries(&mut self) -> io::Result<()> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path).at(&self.path)? {
            let name = entry.at(&self.path)?.file_name();
            if name != "lost+found" && name != UNFINISHED_FORMAT_FILE {
                names.push(quote(&name.to_string_lossy()));
            }
        }
        if names.is_empty() {
            return Ok(());
        }
        names.sort();
        let mut listed = names[..names.len().min(MAX_NAMED_ENTRIES)].join(", ");
        if names.len() > MAX_NAMED_ENTRIES {
            listed += &format!(" and {} more", names.len() - MAX_NAMED_ENTRIES);
        }
        self.warnings.push(format!(
            "the new data folder {} already holds {listed}; buildyard leaves that alone, but should have a folder of \
             its own",
            self.path.display()
        ));
        Ok(())
    }
}
