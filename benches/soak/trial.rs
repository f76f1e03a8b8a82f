//! What the loads share: where the daemon is, whether it is up, and when to stop.

use crate::support::cli::Cli;
use crate::support::data::Rng;
use anyhow::{Context, Result, bail, ensure};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tonic::{Code, Status};

/// How long the loads may take to finish.
pub const GRACE: Duration = Duration::from_mins(11);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Fault {
    Kill,
    PowerCut,
    FullDisk,
}

pub struct Trial {
    pub fault: Fault,
    pub address: SocketAddr,
    pub cli: Cli,
    pub binary: PathBuf,
    pub folder: PathBuf,
    pub data_dir: PathBuf,
    pub seed: u64,
    pub began: Instant,
    pub length: Duration,
    /// The daemon's `max_age`.
    pub retention: Duration,
    /// It rises before each kill and after each first answer, so it is odd while the daemon is down. The end of a full
    /// disk adds two.
    pub phase: AtomicUsize,
    pub is_full: AtomicBool,
    pub is_over: AtomicBool,
}

/// A failure that no kill excuses.
pub fn require(ok: bool, complaint: impl FnOnce() -> String) -> Result<()> {
    if ok { Ok(()) } else { Err(Status::data_loss(complaint()).into()) }
}

impl Trial {
    /// Tells apart the data of different seeds.
    pub fn label(&self, name: &str) -> String {
        format!("{name}/{}", self.seed)
    }

    pub fn rng(&self, name: &str) -> Rng {
        Rng::new(&self.label(name), 0)
    }

    /// Whether retention must still have what was sent at that time.
    pub fn keeps(&self, sent: Instant) -> bool {
        sent.elapsed() + Duration::from_secs(1) < self.retention
    }

    /// A power cut may take the cache's last writes, and on a full disk it gives way to the log.
    pub fn spares_cache(&self) -> bool {
        self.fault == Fault::Kill
    }

    pub fn require_cached(&self, ok: bool, complaint: &str) -> Result<()> {
        ensure!(ok || self.spares_cache(), "{complaint}");
        require(ok, || complaint.into())
    }

    /// Runs `load` anew in each life of the daemon, until it returns. An error is excused only if there has been a
    /// fault since the load's last turn, and never if it is DATA_LOSS.
    pub async fn through_kills(&self, mut load: impl AsyncFnMut(Life<'_>) -> Result<()>) -> Result<()> {
        let deadline = self.began + self.length + GRACE;
        loop {
            let life = Life { trial: self, phase: self.phase.load(SeqCst) };
            if !life.phase.is_multiple_of(2) {
                ensure!(!self.is_over.load(SeqCst), "the daemon did not come back");
                tokio::time::sleep(Duration::from_millis(5)).await;
                continue;
            }
            let is_loss = |error: &anyhow::Error| error.downcast_ref().map(Status::code) == Some(Code::DataLoss);
            match tokio::time::timeout_at(deadline.into(), load(life)).await.context("it hangs")? {
                Err(error) if life.met_fault() && !is_loss(&error) => {
                    tokio::time::sleep(Duration::from_millis(if life.has_ended() { 0 } else { 200 })).await;
                }
                outcome => return outcome,
            }
        }
    }
}

/// From the end of one fault to the next.
#[derive(Clone, Copy)]
pub struct Life<'a> {
    trial: &'a Trial,
    phase: usize,
}

impl<'a> Life<'a> {
    pub fn met_fault(self) -> bool {
        self.trial.is_full.load(SeqCst) || self.has_ended()
    }

    fn has_ended(self) -> bool {
        self.trial.phase.load(SeqCst) != self.phase
    }

    pub fn pace(self, period: Duration) -> Pace<'a> {
        Pace { life: self, period, due: Instant::now() }
    }
}

pub struct Pace<'a> {
    life: Life<'a>,
    period: Duration,
    due: Instant,
}

impl Pace<'_> {
    /// Waits for the next turn and gives the time when it was due, or nothing once the trial is over.
    pub async fn next(&mut self) -> Result<Option<Instant>> {
        tokio::time::sleep_until(self.due.into()).await;
        if self.life.has_ended() {
            bail!("there has been a fault");
        }
        let due = self.due;
        self.due += self.period;
        Ok((!self.life.trial.is_over.load(SeqCst)).then_some(due))
    }

    /// The same, but turns that were missed are not made up for.
    pub async fn turn(&mut self) -> Result<bool> {
        self.due = self.due.max(Instant::now() - self.period);
        Ok(self.next().await?.is_some())
    }
}
