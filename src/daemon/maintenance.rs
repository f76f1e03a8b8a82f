//! Work on a data folder that no daemon is using: restoring one, and checking one.

use super::data_dir::DataDir;
use crate::base::clock::Clock;
use crate::base::files;
use crate::history;
use crate::storage::blobs;
use crate::storage::log;
use anyhow::{Context, Result, ensure};
use rustix::fs::{Gid, Uid};
use std::io::BufRead;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

/// The log grows here, and gets its name when it is whole.
const RESTORING: &str = "log.unfinished";
const ADVICE: &str = "only a backup can bring that back";

/// Takes the name of a step, and how much of how much is done.
pub type Steps<'a> = &'a dyn Fn(&'static str, u64, u64);

fn views() -> Vec<Box<dyn log::View>> {
    // Nothing expires here; the daemon's settings decide that.
    super::opening::views(Duration::MAX, Duration::MAX)
}

/// Files of root's would be closed to the daemon. This must run before there are other threads.
fn become_owner(folder: &Path) -> Result<()> {
    let Some(owner) = folder.metadata().ok().filter(|owner| rustix::process::geteuid().is_root() && owner.uid() != 0)
    else {
        return Ok(());
    };
    let (user, group) = (Uid::from_raw(owner.uid()), Gid::from_raw(owner.gid()));
    rustix::thread::set_thread_groups(&[])
        .and_then(|()| rustix::thread::set_thread_res_gid(group, group, group))
        .and_then(|()| rustix::thread::set_thread_res_uid(user, user, user))
        .with_context(|| format!("cannot become the owner of {}", folder.display()))
}

/// Returns the number of events.
pub fn restore(backup: impl BufRead, folder: &Path, steps: Steps<'_>) -> Result<u64> {
    become_owner(folder)?;
    let created: Vec<_> = folder.ancestors().take_while(|path| !path.exists() && *path != Path::new("")).collect();
    let data_dir = DataDir::lock(folder)?;
    let names = std::fs::read_dir(folder)?.flatten().map(|entry| entry.file_name());
    ensure!(
        names.into_iter().all(|name| name == "lost+found" || name == RESTORING),
        "{} is not empty, and a restore replaces nothing; move it away, or name a new folder",
        folder.display()
    );
    let unfinished = data_dir.path().join(RESTORING);
    let fill = || {
        files::remove_tree(&unfinished)?;
        let events = log::Store::restore(&unfinished, backup)?
            .finish(views(), &|done, total| steps("Building the indices", done, total))?;
        std::fs::rename(&unfinished, data_dir.path().join("log"))?;
        data_dir.check_format().map(|()| events)
    };
    fill().inspect_err(|_| {
        let _ = files::remove_tree(&unfinished);
        created.iter().for_each(|path| _ = std::fs::remove_dir(path));
    })
}

#[derive(Default, serde::Serialize)]
pub struct Findings {
    pub cache_records: u64,
    pub events: u64,
    pub repaired: Vec<String>,
    pub repairable: Vec<String>,
    pub unrepairable: Vec<String>,
}

pub fn check(folder: &Path, repair: bool, steps: Steps<'_>) -> Result<Findings> {
    become_owner(folder)?;
    super::runtime::raise_open_file_limit();
    let (data_dir, mut findings) = (DataDir::open_existing(folder)?, Findings::default());
    let [cache_folder, log_folder, sql_folder] = ["cache", "log", "sql"].map(|name| data_dir.path().join(name));

    let cache = blobs::Checked::open(&cache_folder, &|done, total| steps("Checking the cache", done, total))
        .context("cannot read the cache")?;
    findings.cache_records = cache.records;
    findings.repairable.extend(
        cache.damaged.iter().map(|file| format!("{} is damaged in {} place(s)", file.path.display(), file.count)),
    );
    if repair && !cache.damaged.is_empty() {
        cache.repair(&cache_folder, Clock::system()).context("cannot repair the cache")?;
    }

    // A worker's folder has none.
    if log_folder.exists() {
        match log::Checked::open(&log_folder, views(), &|done, total| steps("Checking the log", done, total)) {
            Ok(log) => {
                findings.events = log.events;
                findings.unrepairable.extend(
                    (log.damaged > 0).then(|| format!("{} event(s) of the log are damaged; {ADVICE}", log.damaged)),
                );
                findings.repairable.extend(
                    (log.stale_keys > 0)
                        .then(|| format!("{} key(s) of the indices do not match the log", log.stale_keys)),
                );
                if repair {
                    log.rebuild_indices(&|done, total| steps("Rebuilding the indices", done, total))
                        .context("cannot rebuild the indices")?;
                }
            }
            Err(error @ (log::Error::Database(_) | log::Error::Damaged(_))) => {
                findings.unrepairable.push(format!("{error}; {ADVICE}"))
            }
            Err(error) => return Err(error).context("cannot read the log"),
        }
    }

    let sql = history::check_sql(&sql_folder);
    findings.repairable.extend(sql.as_ref().err().map(|why| format!("the SQL file is damaged: {why}")));
    if repair {
        // Beside a damaged log it may be the only copy of some events.
        if findings.unrepairable.is_empty() || sql.is_err() {
            files::remove_tree(&sql_folder)?;
        }
        findings.repaired = std::mem::take(&mut findings.repairable);
    }
    Ok(findings)
}
