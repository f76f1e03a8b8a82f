//! The allocator. It returns freed memory to the system only in the course of later allocations, so a daemon that went
//! idle would keep what its last burst had used.

use super::background::{Notifier, Task};
use std::convert::Infallible;
use std::time::Duration;

// Unit tests have an allocator that counts.
#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How often free memory is collected. It goes back once it has been free for a second.
const PERIOD: Duration = Duration::from_millis(500);

/// Starts the thread that returns free memory to the system.
#[allow(unsafe_code)]
pub fn keep_returning_memory() -> std::io::Result<Task> {
    Task::spawn("memory-return", PERIOD, Notifier::default(), || {
        // SAFETY: it has no preconditions, and touches only memory that is free.
        unsafe { libmimalloc_sys::mi_collect(false) };
        Ok::<_, Infallible>(())
    })
}
