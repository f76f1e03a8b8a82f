//! The account of all that the store has on disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The sum of all [`Charge`]s of one store.
#[derive(Default)]
pub struct Space {
    used: AtomicU64,
}

impl Space {
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Counts `bytes` as used, whatever the total then is.
    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.used.fetch_add(bytes, Relaxed);
        Charge { space: self.clone(), bytes }
    }

    /// Counts `bytes` as used, unless the total would then be over `limit`.
    pub fn charge_within(self: &Arc<Self>, bytes: u64, limit: u64) -> Option<Charge> {
        let add_within_limit = |used: u64| (used + bytes <= limit).then_some(used + bytes);
        self.used.fetch_update(Relaxed, Relaxed, add_within_limit).ok()?;
        Some(Charge { space: self.clone(), bytes })
    }
}

/// Bytes that count as used until this is dropped.
pub struct Charge {
    space: Arc<Space>,
    bytes: u64,
}

impl Charge {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Moves `bytes` of `other`, or all that it has, to this charge.
    pub fn absorb(&mut self, other: &mut Charge, bytes: u64) {
        let moved = bytes.min(other.bytes);
        other.bytes -= moved;
        self.bytes += moved;
    }

    /// Moves all bytes to a new charge, and leaves this one empty.
    pub fn take(&mut self) -> Charge {
        Charge { space: self.space.clone(), bytes: std::mem::take(&mut self.bytes) }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.space.used.fetch_sub(self.bytes, Relaxed);
    }
}
