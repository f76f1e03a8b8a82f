//! The data folder: where it is, who holds it and which format it has.

use crate::base::files::{self, AtPath};
use crate::base::text::quote;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, io};

const FORMAT: u32 = 1;
const FORMAT_PREFIX: &str = "buildyard data format ";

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
    _lock: File,
}

impl DataDir {
    /// Locks the folder and checks its format. It is created if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let data_dir = Self::lock(path)?;
        data_dir.check_format()?;
        Ok(data_dir)
    }

    /// Like [`Self::open`], but only for a folder that has a format already.
    pub fn open_existing(path: &Path) -> Result<Self> {
        let format = path.join("FORMAT");
        format
            .metadata()
            .at(&format)
            .with_context(|| format!("{} is not a data folder that can be read", path.display()))?;
        Self::open(path)
    }

    /// Fails unless we know the folder's format. A folder that has no format yet gets ours.
    pub fn check_format(&self) -> Result<()> {
        check_format(&self.path).with_context(|| format!("cannot use the data folder {}", self.path.display()))
    }

    /// Locks the folder. It is created if need be, and left empty.
    pub fn lock(path: &Path) -> Result<Self> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let lock = File::open(path)?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("it is in use by another buildyard"),
                outcome => outcome?,
            }

            Ok(Self { path: std::path::absolute(path)?, _lock: lock })
        };
        open().with_context(|| format!("cannot use the data folder {}", path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn check_format(folder: &Path) -> Result<()> {
    let path = folder.join("FORMAT");
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            files::replace(&path, |file| writeln!(file, "{FORMAT_PREFIX}{FORMAT}"))?;
            return Ok(files::sync_folder(folder)?);
        }
        outcome => outcome.at(&path)?,
    };
    let text = String::from_utf8_lossy(&bytes);
    let found = text.trim().strip_prefix(FORMAT_PREFIX).and_then(|number| number.parse::<u32>().ok());
    let found =
        found.filter(|&found| found > 0).with_context(|| format!("its FORMAT file is not ours: {}", quote(&text)))?;
    ensure!(found <= FORMAT, "it has format {found}, from a newer buildyard; this one knows format {FORMAT}");
    Ok(())
}
