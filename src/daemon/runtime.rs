//! What the daemon and a worker both need of their process: threads, open files and signals.

use crate::base::allocator;
use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// How long the exit waits for threads that are still blocked.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The number of cores that this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Prepares the process, and runs `work` on a runtime with a thread for each core.
pub fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    raise_open_file_limit();
    let _allocator_task = allocator::keep_returning_memory()?;
    let max_blocking_threads = 16 + 2 * cores();
    let runtime =
        tokio::runtime::Builder::new_multi_thread().max_blocking_threads(max_blocking_threads).enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(EXIT_TIMEOUT);
    outcome
}

/// Allows as many open files as the hard limit does. Each segment, connection and large transfer holds a file, and the
/// usual soft limit is only 1,024.
pub fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, limit = limit.current, "cannot raise the limit on open files");
    }
}

/// The signals that end the process.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
    /// SIGXFSZ is handled, so that a limit on file size is an error like a full disk and does not kill us.
    _oversized_file: Signal,
}

impl StopSignals {
    pub fn listen() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            _oversized_file: signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?,
        })
    }

    /// Waits for the next SIGTERM or SIGINT.
    pub async fn recv(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
