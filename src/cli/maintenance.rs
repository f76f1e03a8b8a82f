//! `backup`, `restore` and `check`.

use super::client::ClientFlags;
use super::output::{print, print_json, warn};
use super::progress::ProgressDisplay;
use crate::base::files::{self, AtPath};
use crate::base::size::Size;
use crate::base::text::printable;
use crate::daemon::maintenance::{self, CheckMode, Findings, Restored};
use crate::proto::buildyard::{BackupRequest, admin_client::AdminClient};
use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use std::fs::{self, File};
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const READ_BUFFER_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct BackupArguments {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    client_flags: ClientFlags,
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

/// How much a backup holds.
#[derive(Default)]
struct BackupTotals {
    events: u64,
    bytes: u64,
    damaged_events: u64,
}

/// Writes the daemon's backup to `out`, which errors call `name`.
async fn download(client_flags: &ClientFlags, out: &mut impl Write, name: &Path) -> Result<BackupTotals> {
    let mut client = AdminClient::new(client_flags.connect().await?);
    let mut pieces = client.backup(BackupRequest {}).await?.into_inner();
    let progress = ProgressDisplay::new();
    let mut totals = BackupTotals::default();
    while let Some(piece) = pieces.message().await? {
        out.write_all(&piece.data).map_err(|error| anyhow!("cannot write {}: {error}", name.display()))?;
        totals.events = piece.events;
        totals.bytes += piece.data.len() as u64;
        totals.damaged_events = piece.damaged_events;
        progress.show("Backing up", piece.events, piece.total_events);
    }
    out.flush().at(name)?;
    Ok(totals)
}

/// Whether `path` is a device, a pipe or a link such as /dev/stdout, none of which may be replaced by a file.
fn is_special(path: &Path) -> bool {
    let is_descriptor =
        fs::read_link(path).is_ok_and(|target| target.parent().is_some_and(|parent| parent.ends_with("fd")));
    is_descriptor || path.metadata().is_ok_and(|found| !found.is_file())
}

pub async fn backup(BackupArguments { file, client_flags }: BackupArguments) -> Result<()> {
    if file == Path::new("-") {
        ensure!(!io::stdout().is_terminal(), "a backup is not for a terminal; name a file");
        let totals = download(&client_flags, &mut io::stdout().lock(), Path::new("to standard output")).await?;
        let damaged = totals.damaged_events;
        ensure!(damaged == 0, "the backup lacks the content of {damaged} damaged event(s)");
        return Ok(());
    }
    ensure!(!is_special(&file), "{} is not a regular file; use - to write to a pipe", file.display());

    let unfinished = file.with_added_extension(format!("{}.{}", std::process::id(), files::UNFINISHED));
    let mut out = File::options().write(true).create_new(true).mode(0o600).open(&unfinished).at(&file)?;
    let outcome = tokio::select! {
        outcome = save_backup(&client_flags, &mut out, &unfinished, &file) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
    };
    if outcome.is_err() {
        let _ = files::remove(&unfinished);
    }
    let BackupTotals { events, bytes, .. } = outcome?;
    if client_flags.json {
        return print_json(&json!({ "events": events, "bytes": bytes }));
    }
    print(&format!("Wrote {events} events, {}, to {}", Size(bytes), printable(&file.to_string_lossy())))
}

/// Downloads into `out`, which is open at `unfinished`, and then gives it the name `file`.
async fn save_backup(
    client_flags: &ClientFlags,
    out: &mut File,
    unfinished: &Path,
    file: &Path,
) -> Result<BackupTotals> {
    let totals = download(client_flags, out, file).await?;
    let damaged = totals.damaged_events;
    // The older backup may be the only good copy of the damaged events.
    let name = if damaged > 0 { file.with_added_extension("damaged") } else { file.into() };
    out.sync_all().at(&name)?;
    fs::rename(unfinished, &name).at(&name)?;
    if let Some(folder) = std::path::absolute(file)?.parent() {
        files::sync_folder(folder)?;
    }
    ensure!(
        damaged == 0,
        "the backup lacks the content of {damaged} damaged event(s), so it is in {} and replaces nothing",
        name.display()
    );
    Ok(totals)
}

/// Reads a backup, and shows how far it has come.
struct BackupReader<'a> {
    file: File,
    read_bytes: u64,
    total_bytes: u64,
    progress: &'a ProgressDisplay,
}

impl Read for BackupReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.read_bytes += length as u64;
        self.progress.show("Reading the backup", self.read_bytes, self.total_bytes);
        Ok(length)
    }
}

pub fn restore(RestoreArguments { file: path, data_dir, json }: RestoreArguments) -> Result<()> {
    let file = if path == Path::new("-") {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(&path).at(&path)?
    };
    let progress = ProgressDisplay::new();
    let reader = BackupReader { total_bytes: file.metadata()?.len(), file, read_bytes: 0, progress: &progress };
    let backup = BufReader::with_capacity(READ_BUFFER_BYTES, reader);
    let restored = maintenance::restore(backup, &data_dir, &|step, done, total| progress.show(step, done, total));
    drop(progress);
    let Restored { events, warnings } = restored.with_context(|| format!("cannot restore {}", path.display()))?;
    for warning in warnings {
        warn(&warning);
    }
    if json {
        return print_json(&json!({ "events": events }));
    }
    print(&format!("Restored {events} events to {}", printable(&data_dir.to_string_lossy())))
}

pub fn check(CheckArguments { data_dir, repair, json }: CheckArguments) -> Result<()> {
    let mode = if repair { CheckMode::Repair } else { CheckMode::ReportOnly };
    let progress = ProgressDisplay::new();
    let findings = maintenance::check(&data_dir, mode, &|step, done, total| progress.show(step, done, total))?;
    drop(progress);
    if json {
        print_json(&findings)?;
    } else {
        print_findings(&findings)?;
    }
    ensure!(findings.unrepairable.is_empty(), "the log is damaged");
    ensure!(findings.repairable.is_empty(), "there is damage, which --repair mends");
    Ok(())
}

fn print_findings(findings: &Findings) -> Result<()> {
    let Findings { cache_records, events, repaired, repairable, unrepairable } = findings;
    for fault in repaired {
        print(&format!("Repaired: {}", printable(fault)))?;
    }
    for fault in repairable.iter().chain(unrepairable) {
        print(&format!("Found: {}", printable(fault)))?;
    }
    let is_sound = repaired.is_empty() && repairable.is_empty() && unrepairable.is_empty();
    let verdict = if is_sound { ": all is well" } else { "" };
    print(&format!("Checked {cache_records} cache records and {events} events{verdict}"))
}
