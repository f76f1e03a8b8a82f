//! Tells a connection that is idle from one whose calls are silent because they wait for something.

use std::sync::Arc;

/// Counts the waiting calls of one connection. Its clones share the count.
#[derive(Clone, Default)]
pub struct Waiters {
    /// The outer `Arc` is shared by the clones of this type, and the inner one by the waiters.
    first: Arc<Waiter>,
}

/// A call counts as waiting for as long as it holds one of these.
#[derive(Default)]
pub struct Waiter {
    counted: Arc<()>,
}

impl Waiters {
    pub(super) fn add(&self) -> Waiter {
        Waiter { counted: self.first.counted.clone() }
    }

    /// Whether any call of the connection is waiting.
    pub fn any(&self) -> bool {
        // `first` is not a call's.
        Arc::strong_count(&self.first.counted) > 1
    }
}
