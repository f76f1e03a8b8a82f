//! Runs one of the graph's programs in a process group of its own, and reads what it prints.

use super::session::Session;
use crate::base::process::Group;
use crate::base::size::{KIB, MIB, Size};
use crate::base::text::{decode_file, quote};
use crate::partitions::Error;
use futures_util::future::join;
use serde::de::DeserializeOwned;
use std::io::{self, Write};
use std::path::Path;
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;
use tokio::time::timeout;

/// The limit on a program's answer.
pub const MAX_OUTPUT_BYTES: u64 = 256 * MIB;
/// How much of a failed program's last output is shown.
const TAIL_BYTES: usize = 8 * KIB as usize;
/// How much of a malformed answer is quoted.
const QUOTED_BYTES: usize = 400;
const READ_BUFFER_BYTES: usize = 64 * KIB as usize;
/// How long a pipe is read after the program's end. Something outside of the process group may keep it open.
const PIPE_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a program did not succeed.
pub enum ProgramError {
    Failed {
        /// What happened, in words that follow the program's name.
        what: String,
        /// The end of what it printed.
        printed: String,
    },
    Cancelled,
}

/// What a program prints to a pipe.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    /// An answer for us, which is kept whole.
    Answer,
    /// Text for people, of which only the end is kept.
    Messages,
}

/// What has been read from one pipe.
struct Capture {
    content: Content,
    /// Whether it is also passed on to our own standard error.
    echo: bool,
    bytes: Vec<u8>,
}

impl Capture {
    fn is_too_long(&self) -> bool {
        self.bytes.len() as u64 > MAX_OUTPUT_BYTES
    }

    /// Reads until the pipe is closed, or there is too much to keep.
    async fn read(&mut self, pipe: Option<impl AsyncRead + Unpin>) {
        let Some(mut pipe) = pipe else { return };
        let mut buffer = vec![0; READ_BUFFER_BYTES];
        while !self.is_too_long()
            && let Ok(length @ 1..) = pipe.read(&mut buffer).await
        {
            if self.echo {
                let _ = io::stderr().write_all(&buffer[..length]);
            }
            self.bytes.extend_from_slice(&buffer[..length]);
            if self.content == Content::Messages {
                self.bytes.drain(..self.bytes.len().saturating_sub(TAIL_BYTES));
            }
        }
    }
}

impl Session<'_> {
    pub(super) async fn run_job(&self, command: &mut Command) -> Result<(), ProgramError> {
        self.run_program(command, Content::Messages).await?;
        Ok(())
    }

    /// Runs a program that answers in JSON. `subject` begins a sentence about it.
    pub(super) async fn ask<T: DeserializeOwned>(&self, command: &mut Command, subject: &str) -> Result<T, Error> {
        let output = match self.run_program(command, Content::Answer).await {
            Ok(output) => output,
            Err(ProgramError::Failed { what, printed }) => {
                return Err(Error::Failed(format!("{subject} {what}\n{printed}").trim_end().into()));
            }
            Err(ProgramError::Cancelled) => return Err(Error::Cancelled),
        };
        let malformed = |fault: String| {
            let start = quote(&String::from_utf8_lossy(&output[..output.len().min(QUOTED_BYTES)]));
            Error::Failed(format!("{subject} printed malformed JSON: {fault}. It begins {start}"))
        };
        let text = decode_file(&output).map_err(malformed)?;
        serde_json::from_str(&text).map_err(|error| malformed(error.to_string()))
    }

    /// Runs a program to its end, and returns what is kept of its standard output.
    async fn run_program(&self, command: &mut Command, stdout_content: Content) -> Result<Vec<u8>, ProgramError> {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut group = Group::spawn(command, self.grace()).map_err(|error| {
            let path = Path::new(command.as_std().get_program()).display();
            ProgramError::Failed { what: format!("cannot be started: {path}: {error}"), printed: String::new() }
        })?;
        let capture = |content| Capture {
            content,
            echo: self.options.verbose && content == Content::Messages,
            bytes: Vec::new(),
        };
        let mut stdout = capture(stdout_content);
        let mut stderr = capture(Content::Messages);
        let exit = self.wait_and_read(&mut group, &mut stdout, &mut stderr).await;

        let what = match exit {
            _ if stdout.is_too_long() => format!("printed more than the limit of {}", Size(MAX_OUTPUT_BYTES)),
            Some(Ok(status)) if status.success() => return Ok(stdout.bytes),
            Some(Ok(status)) => format!("failed ({status})"),
            Some(Err(error)) => format!("was lost: {error}"),
            None => return Err(ProgramError::Cancelled),
        };
        let messages = if stderr.bytes.is_empty() && stdout_content == Content::Messages { stdout } else { stderr };
        let printed = String::from_utf8_lossy(&messages.bytes).trim_end().replace('\t', "    ");
        Err(ProgramError::Failed { what, printed })
    }

    /// Reads a program's pipes until it exits, and ends what is left of its group. `None` if we have stopped it,
    /// because the request was cancelled or the program printed too much.
    async fn wait_and_read(
        &self,
        group: &mut Group,
        stdout: &mut Capture,
        stderr: &mut Capture,
    ) -> Option<io::Result<ExitStatus>> {
        let stop = self.options.stop.child_token();
        let stdout_pipe = group.leader.stdout.take();
        let stderr_pipe = group.leader.stderr.take();
        let read_stdout = async {
            stdout.read(stdout_pipe).await;
            if stdout.is_too_long() {
                stop.cancel();
            }
        };
        let mut reading = pin!(join(read_stdout, stderr.read(stderr_pipe)));
        let mut running = pin!(async {
            let exit = stop.run_until_cancelled(group.leader.wait()).await;
            group.end(self.kill_deadline()).await;
            exit
        });
        tokio::select! {
            _ = &mut reading => running.await,
            exit = &mut running => {
                let _ = timeout(PIPE_TIMEOUT, reading).await;
                exit
            }
        }
    }
}
