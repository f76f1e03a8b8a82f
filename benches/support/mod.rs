//! What the benchmarks share: servers to start, load to put on them, and ways to measure and report.

#![allow(dead_code, reason = "each benchmark compiles all of this and uses a part")]

pub mod builds;
pub mod cli;
pub mod client;
pub mod data;
pub mod disk;
pub mod load;
pub mod logger;
pub mod options;
pub mod procfs;
pub mod proto;
pub mod report;
pub mod server;
pub mod workloads;

/// The daemon's allocator, so that the floor server has the same one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub type Result<T, E = tonic::Status> = std::result::Result<T, E>;

pub fn scaled(count: usize, scale: f64) -> usize {
    (count as f64 * scale).ceil() as usize
}

/// One thread, so that the client never takes more than one core from the server.
#[tokio::main(flavor = "current_thread")]
pub async fn block_on<T>(benchmark: impl Future<Output = T>) -> T {
    benchmark.await
}
