//! Faults that users of other build caches have reported. Each test is named after the fault that it rules out.

mod cache;
mod wire;
