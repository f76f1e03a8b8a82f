//! What the queue's commands and its agent both need to call the daemon.

use crate::base::connection::{Connection, is_transient};
use crate::base::retry::{Backoff, retry};
use crate::base::time::Span;
use crate::cli::output::warn;
use crate::proto::buildyard::queue_client::QueueClient;
use std::time::Duration;
use tonic::Status;

pub type Client = QueueClient<Connection>;

/// The pause before we call a daemon again that was away.
pub const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub fn new_client(connection: Connection) -> Client {
    QueueClient::new(connection).max_decoding_message_size(usize::MAX)
}

pub fn milliseconds(Span(time): Span) -> i64 {
    time.as_millis() as i64
}

/// Repeats `call` for as long as the daemon is away. The first failure gets a warning that begins with `complaint`.
pub async fn outlast_outage<T, F>(complaint: &str, call: impl FnMut() -> F) -> Result<T, Status>
where
    F: Future<Output = Result<T, Status>>,
{
    let mut has_warned = false;
    let should_retry = |status: &Status| {
        if !is_transient(status) {
            return false;
        }
        if !has_warned {
            warn(&format!("{complaint}, and will keep trying: {}", status.message()));
            has_warned = true;
        }
        true
    };
    retry(Backoff::constant(RETRY_PAUSE), call, should_retry).await
}
