//! The account of all that the store has on disk, and the limits that follow from `max_size`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Space {
    used: AtomicU64,
}

impl Space {
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.used.fetch_add(bytes, Relaxed);
        Charge { space: self.clone(), bytes }
    }

    pub fn charge_within(self: &Arc<Self>, bytes: u64, limit: u64) -> Option<Charge> {
        self.used.fetch_update(Relaxed, Relaxed, |used| Some(used + bytes).filter(|&total| total <= limit)).ok()?;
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

    pub fn take(&mut self) -> Charge {
        Charge { space: self.space.clone(), bytes: std::mem::take(&mut self.bytes) }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.space.used.fetch_sub(self.bytes, Relaxed);
    }
}
