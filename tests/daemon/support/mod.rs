//! The harness. Its clients are built on `bazel-remote-apis` and hyper, so they share no code with the daemon.

pub mod bes;
mod blob;
pub mod bots;
pub mod buildbarn;
pub mod databuild;
pub mod disk;
pub mod execute;
pub mod frames;
mod grpc;
mod http;
pub mod job;
pub mod just_serve;
mod messages;
pub mod mock_logger;
pub mod mock_server;
mod operations;
mod process;
pub mod reflection;
mod skips;

pub use self::http::Http;
pub use bazel_remote_apis::build::bazel::remote::execution::v2 as re;
pub use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
pub use blob::*;
pub use grpc::*;
pub use messages::*;
pub use operations::*;
pub use process::*;
pub use prost::Message;
pub use re::digest_function::Value as Function;
pub use skips::skipped;
pub use tonic::{Code, Status};

use std::time::Duration;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Turns a hang into a failure. It is no claim about speed, so it allows for a very busy machine.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    within(what, async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// Returns the message, which every refusal must have.
#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, Status>, code: Code) -> String {
    let Err(status) = outcome else { panic!("expected {code:?}, but the call succeeded") };
    assert_eq!(status.code(), code, "{}", status.message());
    assert!(!status.message().is_empty(), "{code:?} came without a message");
    status.message().to_owned()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}

/// Unlike `assert_eq!`, does not print megabytes.
#[track_caller]
pub fn assert_same(got: &[u8], expected: &[u8]) {
    if got != expected {
        let common = got.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("got {} bytes, expected {}; they differ from byte {common}", got.len(), expected.len());
    }
}

/// The code alone, for comparing with a label that says which case of a table failed.
pub fn code_of<T>(outcome: Result<T, Status>) -> Code {
    outcome.map_or_else(|status| status.code(), |_| Code::Ok)
}
