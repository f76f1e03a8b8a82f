//! Work that runs apart from the call or the thread that started it. Nothing else in the crate spawns a bare task.
//!
//! | Work | Use |
//! |---|---|
//! | Part of a call that waits for the disk or computes for long | [`blocking`], or a [`ThreadPool`] of its own |
//! | Part of a call that must go on if its caller leaves | [`to_the_end`], [`detach`] |
//! | A step that is repeated on a thread of its own | [`Task`], in `periodic.rs` |
//! | An async loop, or an async job that outlives its call | [`Supervisor`], in `supervisor.rs` |

mod periodic;
mod supervisor;

pub use periodic::{Notifier, Step, Task};
pub use supervisor::Supervisor;

use std::io;
use std::panic::resume_unwind;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

/// What `status` says of a task that has panicked.
const PANIC_MESSAGE: &str = "it panicked; this is a bug";

/// Runs work that waits for the disk or computes for long. It runs to its end even if the caller is cancelled.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    join(tokio::task::spawn_blocking(work)).await
}

/// Runs a change that must not be left half done, even if the caller is cancelled.
pub async fn to_the_end<T: Send + 'static>(change: impl Future<Output = T> + Send + 'static) -> T {
    join(detach(change)).await
}

/// Starts a part of one call or connection, which ends by itself with that call and so needs no [`Supervisor`].
pub fn detach<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(work)
}

/// Waits for a task, and passes its panic on to the caller.
async fn join<T>(task: JoinHandle<T>) -> T {
    let error = match task.await {
        Ok(value) => return value,
        Err(error) => error,
    };
    match error.try_into_panic() {
        Ok(panic) => resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// A pool of threads that are started on demand and end when they have been idle for a while.
pub struct ThreadPool {
    /// `None` only while the pool is dropped.
    runtime: Option<Runtime>,
}

impl ThreadPool {
    pub fn new(name: &str, max_threads: usize, stack_size: usize) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .thread_name(name)
            .max_blocking_threads(max_threads.max(1))
            .thread_stack_size(stack_size)
            .build()?;
        Ok(Self { runtime: Some(runtime) })
    }

    /// Queues `work` for the next free thread, and returns at once.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn_blocking(work);
        }
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        // A plain drop would wait for the threads, which async code may not do.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
