//! Running the graph's programs.

use super::Request;
use crate::base::process::Group;
use crate::base::size::{KIB, MIB, Size};
use crate::base::text::{decode_file, quote};
use crate::partitions::Error;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;
use tokio::time::{Instant, sleep};

pub const LONGEST_OUTPUT: u64 = 256 * MIB;
const TAIL: usize = 8 * KIB as usize;
/// For a pipe that something outside the process group keeps open.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Programs {
    pub lookup: Option<PathBuf>,
    pub jobs: BTreeMap<String, PathBuf>,
}

impl Programs {
    pub(super) fn job(&self, label: &str) -> Result<&Path, String> {
        let missing = || format!("the job {} has no program: give --job LABEL=PROGRAM, or --graph-file", quote(label));
        self.jobs.get(label).map(PathBuf::as_path).ok_or_else(missing)
    }
}

pub(super) enum Failure {
    /// What happened, to follow the program's name, and the end of what it printed.
    Failed(String, String),
    Cancelled,
}

#[derive(Clone, Copy, PartialEq)]
enum Keep {
    All,
    Tail,
}

/// Returns false if there is too much to keep.
async fn drain(pipe: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>, keep: Keep, echo: bool) -> bool {
    let (Some(mut pipe), mut buffer) = (pipe, vec![0; 64 * KIB as usize]) else { return true };
    while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
        if echo {
            let _ = std::io::stderr().write_all(&buffer[..length]);
        }
        kept.extend_from_slice(&buffer[..length]);
        if keep == Keep::Tail {
            kept.drain(..kept.len().saturating_sub(TAIL));
        } else if kept.len() as u64 > LONGEST_OUTPUT {
            return false;
        }
    }
    true
}

impl Request<'_> {
    async fn run_program(&self, command: &mut Command, keep: Keep) -> Result<Vec<u8>, Failure> {
        let path = Path::new(command.as_std().get_program()).display().to_string();
        let group =
            Group::spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()), self.grace());
        let mut group =
            group.map_err(|error| Failure::Failed(format!("cannot be started: {path}: {error}"), String::new()))?;
        let (pipes, echo) = ((group.leader.stdout.take(), group.leader.stderr.take()), self.options.verbose);
        let (mut stdout, mut stderr, mut exit, stop) = (Vec::new(), Vec::new(), None, self.options.stop.child_token());
        let (mut fits, mut has_ended) = (true, false);
        {
            let out = async {
                fits = drain(pipes.0, &mut stdout, keep, echo && keep == Keep::Tail).await;
                (!fits).then(|| stop.cancel())
            };
            let mut reading =
                std::pin::pin!(futures_util::future::join(out, drain(pipes.1, &mut stderr, Keep::Tail, echo)));
            let mut running = std::pin::pin!(async {
                exit = stop.run_until_cancelled(group.leader.wait()).await;
                group.end(self.until.get().min(Instant::now() + self.grace())).await;
            });
            tokio::select!(_ = &mut reading => {}, () = &mut running => has_ended = true);
            if has_ended { tokio::select!(_ = reading => {}, () = sleep(LINGER) => {}) } else { running.await }
        }
        let what = match exit {
            _ if !fits => format!("printed more than the limit of {}", Size(LONGEST_OUTPUT)),
            Some(Ok(status)) if status.success() => return Ok(stdout),
            Some(Ok(status)) => format!("failed ({status})"),
            Some(Err(error)) => format!("was lost: {error}"),
            None => return Err(Failure::Cancelled),
        };
        let printed = if stderr.is_empty() && keep == Keep::Tail { stdout } else { stderr };
        Err(Failure::Failed(what, String::from_utf8_lossy(&printed).trim_end().replace('\t', "    ")))
    }

    pub(super) async fn run_job(&self, command: &mut Command) -> Result<(), Failure> {
        self.run_program(command, Keep::Tail).await.map(drop)
    }

    /// `who` begins a sentence about the program.
    pub(super) async fn ask<T: DeserializeOwned>(&self, command: &mut Command, who: &str) -> Result<T, Error> {
        let output = self.run_program(command, Keep::All).await.map_err(|failure| match failure {
            Failure::Failed(what, printed) => Error::Failed(format!("{who} {what}\n{printed}").trim_end().into()),
            Failure::Cancelled => Error::Cancelled,
        })?;
        let parsed =
            decode_file(&output).and_then(|text| serde_json::from_str(&text).map_err(|error| error.to_string()));
        let start = || quote(&String::from_utf8_lossy(&output[..output.len().min(400)]));
        parsed.map_err(|why| Error::Failed(format!("{who} printed malformed JSON: {why}. It begins {}", start())))
    }
}
