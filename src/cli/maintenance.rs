//! `backup`, `restore` and `check`.

use super::client::Target;
use super::progress::Progress;
use super::{print, print_json};
use crate::base::files::{self, AtPath};
use crate::base::size::Size;
use crate::base::text::printable;
use crate::daemon::maintenance;
use crate::proto::buildyard::{BackupRequest, admin_client::AdminClient};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::fs::{self, File};
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct BackupArguments {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct RestoreArguments {
    /// A backup, or - for standard input
    file: PathBuf,
    /// A new or empty folder
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct CheckArguments {
    /// The folder of a daemon that is stopped
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Drop damaged cache records, and rebuild the indices
    #[arg(long)]
    repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Returns the events, the bytes, and the events that are damaged.
async fn download(target: &Target, out: &mut impl Write, name: &Path) -> Result<(u64, u64, u64)> {
    let mut pieces = AdminClient::new(target.connect().await?).backup(BackupRequest {}).await?.into_inner();
    let (progress, mut events, mut bytes, mut damaged) = (Progress::new(), 0, 0, 0);
    while let Some(piece) = pieces.message().await? {
        out.write_all(&piece.data).map_err(|error| anyhow::anyhow!("cannot write {}: {error}", name.display()))?;
        (events, bytes, damaged) = (piece.events, bytes + piece.data.len() as u64, piece.damaged_events);
        progress.show("Backing up", events, piece.total_events);
    }
    out.flush().at(name)?;
    Ok((events, bytes, damaged))
}

pub async fn backup(BackupArguments { file, target }: BackupArguments) -> Result<()> {
    if file == Path::new("-") {
        ensure!(!io::stdout().is_terminal(), "a backup is not for a terminal; name a file");
        let (.., damaged) = download(&target, &mut io::stdout().lock(), Path::new("to standard output")).await?;
        ensure!(damaged == 0, "the backup lacks the content of {damaged} damaged event(s)");
        return Ok(());
    }
    // A device or a pipe must not be replaced by a file.
    ensure!(
        !file.metadata().is_ok_and(|found| !found.is_file()),
        "{} is not a regular file; use - to write to a pipe",
        file.display()
    );
    let unfinished = file.with_added_extension(format!("{}.{}", std::process::id(), files::UNFINISHED));
    let mut out = File::options().write(true).create_new(true).mode(0o600).open(&unfinished).at(&file)?;
    let write = async {
        let (events, bytes, damaged) = download(&target, &mut out, &file).await?;
        // The older backup may be the only good copy of those.
        let name = if damaged > 0 { file.with_added_extension("damaged") } else { file.clone() };
        out.sync_all().and_then(|()| fs::rename(&unfinished, &name)).at(&name)?;
        std::path::absolute(&file)?.parent().map_or(Ok(()), files::sync_folder)?;
        ensure!(
            damaged == 0,
            "the backup lacks the content of {damaged} damaged event(s), so it is in {} and replaces nothing",
            name.display()
        );
        anyhow::Ok((events, bytes))
    };
    let outcome = tokio::select! {
        outcome = write => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };
    let (events, bytes) = outcome.inspect_err(|_| drop(files::remove(&unfinished)))?;
    if target.json {
        return print_json(&json!({ "events": events, "bytes": bytes }));
    }
    print(&format!("Wrote {events} events, {}, to {}", Size(bytes), printable(&file.to_string_lossy())))
}

struct Counted<'a> {
    file: File,
    done: u64,
    total: u64,
    progress: &'a Progress,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.done += length as u64;
        self.progress.show("Reading the backup", self.done, self.total);
        Ok(length)
    }
}

pub fn restore(RestoreArguments { file: path, data_dir, json }: RestoreArguments) -> Result<()> {
    let file = if path == Path::new("-") {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(&path).at(&path)?
    };
    let progress = Progress::new();
    let backup = BufReader::with_capacity(
        256 << 10,
        Counted { total: file.metadata()?.len(), file, done: 0, progress: &progress },
    );
    let events = maintenance::restore(backup, &data_dir, &|step, done, total| progress.show(step, done, total));
    drop(progress);
    let events = events.with_context(|| format!("cannot restore {}", path.display()))?;
    if json {
        return print_json(&json!({ "events": events }));
    }
    print(&format!("Restored {events} events to {}", printable(&data_dir.to_string_lossy())))
}

pub fn check(CheckArguments { data_dir, repair, json }: CheckArguments) -> Result<()> {
    let progress = Progress::new();
    let findings = maintenance::check(&data_dir, repair, &|step, done, total| progress.show(step, done, total))?;
    drop(progress);
    if json {
        print_json(&findings)?;
    } else {
        let lists =
            [("Repaired", &findings.repaired), ("Found", &findings.repairable), ("Found", &findings.unrepairable)];
        lists.iter().try_for_each(|(label, list)| {
            list.iter().try_for_each(|it| print(&format!("{label}: {}", printable(it))))
        })?;
        let verdict = if lists.iter().all(|(_, list)| list.is_empty()) { ": all is well" } else { "" };
        print(&format!("Checked {} cache records and {} events{verdict}", findings.cache_records, findings.events))?;
    }
    ensure!(findings.unrepairable.is_empty(), "the log is damaged");
    ensure!(findings.repairable.is_empty(), "there is damage, which --repair mends");
    Ok(())
}
