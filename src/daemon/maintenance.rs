//! Work on a data folder that no daemon is using: restoring one, and checking one.

use super::data_dir::{DataDir, UNFINISHED_LOG};
use super::format_files::FormatFiles;
use super::sql_files;
use crate::base::clock::Clock;
use crate::history;
use crate::storage::blobs;
use crate::storage::log;
use crate::storage::sql;
use anyhow::{Context, Result};
use rustix::fs::{Gid, Uid};
use std::io::BufRead;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

const ADVICE: &str = "only a backup can bring that back";

/// Takes the name of a step, how much of it is done, and how much there is in all.
pub type ReportProgress<'a> = &'a dyn Fn(&'static str, u64, u64);

fn views() -> Vec<Box<dyn log::View>> {
    // Nothing expires here; the daemon's settings decide that.
    super::opening::views(Duration::MAX, Duration::MAX)
}

/// Makes a process of root's that of the folder's owner, because files of root's would be closed to the daemon. This
/// must run before there are other threads.
fn become_owner(folder: &Path) -> Result<()> {
    let Ok(metadata) = folder.metadata() else { return Ok(()) };
    if !rustix::process::geteuid().is_root() || metadata.uid() == 0 {
        return Ok(());
    }
    let user = Uid::from_raw(metadata.uid());
    let group = Gid::from_raw(metadata.gid());
    let failure = || format!("cannot become the owner of {}", folder.display());
    rustix::thread::set_thread_groups(&[]).with_context(failure)?;
    rustix::thread::set_thread_res_gid(group, group, group).with_context(failure)?;
    rustix::thread::set_thread_res_uid(user, user, user).with_context(failure)
}

/// What a restore has done.
pub struct Restored {
    pub events: u64,
    pub warnings: Vec<String>,
}

/// Makes `folder` a data folder with the content of `backup`. After a failure it removes what it has made.
pub fn restore(backup: impl BufRead, folder: &Path, report: ReportProgress<'_>) -> Result<Restored> {
    become_owner(folder)?;
    let is_missing = |path: &&Path| !path.exists() && *path != Path::new("");
    let new_folders: Vec<_> = folder.ancestors().take_while(is_missing).collect();
    let data_dir = DataDir::begin_restore(folder)?;
    let outcome = restore_log(backup, &data_dir, report);
    if outcome.is_err() {
        let _ = data_dir.abandon_restore();
        for path in new_folders {
            let _ = std::fs::remove_dir(path);
        }
    }
    Ok(Restored { events: outcome?, warnings: data_dir.warnings })
}

fn restore_log(backup: impl BufRead, data_dir: &DataDir, report: ReportProgress<'_>) -> Result<u64> {
    let unfinished = data_dir.path().join(UNFINISHED_LOG);
    let restored = log::Store::restore(&unfinished, backup)?;
    let events = restored.finish(views(), &|done, total| report("Building the indices", done, total))?;
    std::fs::rename(&unfinished, data_dir.path().join("log"))?;
    data_dir.finish_restore()?;
    Ok(events)
}

/// What `check` does about the damage that it finds.
#[derive(Clone, Copy, PartialEq)]
pub enum CheckMode {
    ReportOnly,
    Repair,
}

/// What `check` has looked at and found. Each list has one line for each fault.
#[derive(Default, serde::Serialize)]
pub struct Findings {
    pub cache_records: u64,
    pub events: u64,
    pub repaired: Vec<String>,
    pub repairable: Vec<String>,
    pub unrepairable: Vec<String>,
}

/// Verifies the cache, the log and the SQL file of the data folder `folder`.
pub fn check(folder: &Path, mode: CheckMode, report: ReportProgress<'_>) -> Result<Findings> {
    become_owner(folder)?;
    super::runtime::raise_open_file_limit();
    let (data_dir, format_files) = DataDir::open_existing(folder)?;
    let mut findings = Findings::default();
    if let Some(fault) = format_files.fault {
        findings.repairable.push(fault);
        if mode == CheckMode::Repair {
            FormatFiles::write(data_dir.path(), format_files.format)?;
        }
    }
    check_cache(&data_dir.path().join("cache"), mode, report, &mut findings)?;
    let log_folder = data_dir.path().join("log");
    // A worker's folder has no log.
    if log_folder.exists() {
        check_log(&log_folder, mode, report, &mut findings)?;
    }

    let sql_folder = data_dir.path().join("sql");
    let sql = history::check_sql(&sql_folder);
    if let Err(why) = &sql {
        findings.repairable.push(format!("the SQL file is damaged: {why}"));
    }
    if mode == CheckMode::Repair {
        // Beside a damaged log, a sound SQL file may be the only copy of some events.
        if findings.unrepairable.is_empty() || sql.is_err() {
            for path in sql_files::derived(data_dir.path())? {
                sql::file::remove(&path)?;
            }
        }
        findings.repaired = std::mem::take(&mut findings.repairable);
    }
    Ok(findings)
}

fn check_cache(folder: &Path, mode: CheckMode, report: ReportProgress<'_>, findings: &mut Findings) -> Result<()> {
    let cache = blobs::Checked::open(folder, &|done, total| report("Checking the cache", done, total))
        .context("cannot read the cache")?;
    findings.cache_records = cache.records;
    for file in &cache.damaged {
        findings.repairable.push(format!("{} is damaged in {} place(s)", file.path.display(), file.count));
    }
    if mode == CheckMode::Repair && !cache.damaged.is_empty() {
        cache.repair(folder, Clock::system()).context("cannot repair the cache")?;
    }
    Ok(())
}

fn check_log(folder: &Path, mode: CheckMode, report: ReportProgress<'_>, findings: &mut Findings) -> Result<()> {
    let log = match log::Checked::open(folder, views(), &|done, total| report("Checking the log", done, total)) {
        Ok(log) => log,
        Err(error @ (log::Error::Database(_) | log::Error::Damaged(_))) => {
            findings.unrepairable.push(format!("{error}; {ADVICE}"));
            return Ok(());
        }
        Err(error) => return Err(error).context("cannot read the log"),
    };
    findings.events = log.events;
    if log.damaged > 0 {
        findings.unrepairable.push(format!("{} event(s) of the log are damaged; {ADVICE}", log.damaged));
    }
    if log.stale_keys > 0 {
        findings.repairable.push(format!("{} key(s) of the indices do not match the log", log.stale_keys));
    }
    if mode == CheckMode::Repair {
        log.rebuild_indices(&|done, total| report("Rebuilding the indices", done, total))
            .context("cannot rebuild the indices")?;
    }
    Ok(())
}
