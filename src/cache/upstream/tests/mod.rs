//! Tests of the upstream's parts, each by itself. tests/daemon/upstream has them work together, over real connections.

mod backlog;
mod link;
mod tombstones;

use crate::base::clock::ManualClock;
use crate::cache::Instance;
use crate::storage::log::Store;
use std::sync::Arc;
use tempfile::TempDir;

fn open_store(directory: &TempDir) -> Arc<Store> {
    Arc::new(Store::for_test(&directory.path().join("log"), Vec::new(), &ManualClock::new()))
}

/// Closes the event log, and opens it again as the next start would. Nothing else may still hold it.
fn restart(store: Arc<Store>, directory: &TempDir) -> Arc<Store> {
    store.close().unwrap();
    drop(store);
    open_store(directory)
}

fn instance(name: &str) -> Instance {
    Instance::parse(name).unwrap()
}
