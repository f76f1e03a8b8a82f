//! The one budget for the buffers and zstd state of calls in flight. Over it, callers wait.

use super::size::{KIB, MIB};
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BUDGET: u64 = 160 * MIB;
/// The decoders have a budget apart from the rest, so that a download that holds buffers can always get a decoder in the end.
const DECODER_BUDGET: u64 = 40 * MIB;
/// Calls that need no more than this are not counted, and so never wait behind large ones.
pub const UNCOUNTED: u64 = 80 * KIB;
const RESERVE_TIMEOUT: Duration = Duration::from_secs(30);

/// The error of a call that has waited too long for memory.
#[derive(Debug, thiserror::Error)]
#[error("the server is busy: its {} MiB for calls in flight stayed in use for {RESERVE_TIMEOUT:?}; try again", BUDGET / MIB)]
pub struct Busy;

/// A handle on the budget. Each permit of its semaphores stands for one KiB.
#[derive(Clone)]
pub struct Memory {
    buffers: Arc<Semaphore>,
    decoders: Arc<Semaphore>,
}

/// Part of the budget, given back on drop.
#[derive(Default)]
pub struct Reservation {
    _permit: Option<OwnedSemaphorePermit>,
}

fn permits_for(bytes: u64) -> u32 {
    bytes.div_ceil(KIB) as u32
}

async fn acquire(budget: &Arc<Semaphore>, bytes: u64) -> Option<OwnedSemaphorePermit> {
    budget.clone().acquire_many_owned(permits_for(bytes)).await.ok()
}

impl Memory {
    pub fn new() -> Self {
        let semaphore = |bytes| Arc::new(Semaphore::new((bytes / KIB) as usize));
        Self { buffers: semaphore(BUDGET), decoders: semaphore(DECODER_BUDGET) }
    }

    /// Waits for `bytes` of the budget. It gives up after a while, because the caller may hold another reservation
    /// that others are waiting for.
    pub async fn reserve(&self, bytes: u64) -> Result<Reservation, Busy> {
        if bytes <= UNCOUNTED {
            return Ok(Reservation::default());
        }
        let waiting = acquire(&self.buffers, bytes.min(BUDGET / 2));
        let permit = tokio::time::timeout(RESERVE_TIMEOUT, waiting).await.map_err(|_| Busy)?;
        Ok(Reservation { _permit: permit })
    }

    /// Waits without a timeout. It is for a download, which holds nothing else and so may wait as long as its client will.
    pub async fn reserve_for_download(&self, bytes: u64) -> Reservation {
        if bytes <= UNCOUNTED {
            return Reservation::default();
        }
        Reservation { _permit: acquire(&self.buffers, bytes).await }
    }

    /// Reserves without waiting, for a call that can make do without. It leaves half of the budget to those that
    /// cannot.
    pub fn reserve_if_spare(&self, bytes: u64) -> Option<Reservation> {
        if bytes <= UNCOUNTED {
            return Some(Reservation::default());
        }
        if self.in_use() + bytes > BUDGET / 2 {
            return None;
        }
        let permit = self.buffers.clone().try_acquire_many_owned(permits_for(bytes)).ok()?;
        Some(Reservation { _permit: Some(permit) })
    }

    /// Waits for `bytes` of the decoders' budget.
    pub async fn reserve_decoder(&self, bytes: u64) -> Reservation {
        Reservation { _permit: acquire(&self.decoders, bytes.min(DECODER_BUDGET)).await }
    }

    /// Whether a call may be waiting for a decoder. The first in the queue takes whatever is free, so nothing is left.
    pub fn decoders_are_awaited(&self) -> bool {
        self.decoders.available_permits() == 0
    }

    /// The bytes that are reserved, without those of decoders.
    pub fn in_use(&self) -> u64 {
        BUDGET - self.buffers.available_permits() as u64 * KIB
    }

    /// Whether so little is reserved that streams may use large buffers, which cost less CPU.
    pub fn is_plentiful(&self) -> bool {
        self.in_use() < BUDGET / 8
    }
}

/// Keeps `guard` until the last use of `data`, which for a reply is when the socket has taken it.
pub fn tie(data: Bytes, guard: impl Send + 'static) -> Bytes {
    struct Tied<G> {
        data: Bytes,
        _guard: G,
    }
    impl<G> AsRef<[u8]> for Tied<G> {
        fn as_ref(&self) -> &[u8] {
            &self.data
        }
    }
    Bytes::from_owner(Tied { data, _guard: guard })
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    #[tokio::test(start_paused = true)]
    async fn over_the_budget_large_callers_wait_and_small_ones_do_not() {
        let memory = Memory::new();
        let first = tie(Bytes::from_static(b"reply"), memory.reserve(BUDGET / 2).await.unwrap());
        let _second = memory.reserve(BUDGET / 2).await.unwrap();
        assert!(memory.reserve(MIB).await.is_err());
        assert!(memory.reserve(UNCOUNTED).now_or_never().is_some());
        drop(first);
        assert!(memory.reserve(MIB).await.is_ok());
    }

    #[tokio::test]
    async fn calls_that_can_make_do_leave_half_of_the_budget() {
        let memory = Memory::new();
        let held: Vec<_> = std::iter::from_fn(|| memory.reserve_if_spare(MIB)).collect();
        assert_eq!(held.len() as u64 * MIB, BUDGET / 2);
        assert!(memory.reserve_for_download(BUDGET / 2).now_or_never().is_some());
    }
}
