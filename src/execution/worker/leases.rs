//! A worker's work on one lease: running the action in it, and putting the response back in it.

use crate::cache::{Cache, Digest, Encoding, Incoming};
use crate::execution::bots::TIMEOUT_CONFIG;
use crate::execution::error::Error;
use crate::execution::platform::Platform;
use crate::execution::runner::{SlotTask, Slots};
use crate::proto::bots::{self, Lease, LeaseState};
use crate::proto::{self, reapi};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// The limit on the results in an update that has several. The daemon takes messages of 16 MiB.
pub const MAX_BATCHED_RESULT_BYTES: usize = 4 << 20;
/// The limit on one result, which then travels alone.
const MAX_RESULT_BYTES: usize = 12 << 20;

/// The timeout that the daemon gives to an action that names none.
fn default_timeout(requirements: &bots::Worker) -> Option<Duration> {
    let config = requirements.configs.iter().find(|config| config.key == TIMEOUT_CONFIG)?;
    config.value.parse().ok().map(Duration::from_millis)
}

/// Runs the Action that is the payload of a lease.
pub async fn execute(
    cache: Arc<Cache>,
    slots: Arc<Slots>,
    lease: Lease,
    cancel: CancellationToken,
) -> reapi::ExecuteResponse {
    let requirements = lease.requirements.unwrap_or_default();
    let default_timeout = default_timeout(&requirements).unwrap_or(slots.options().default_timeout);
    let platform: Platform = requirements.properties.iter().map(|property| (&property.key, &property.value)).collect();
    let data = Bytes::from(lease.payload.unwrap_or_default().value);
    let digest = Digest::of(platform.digest_function(), &data);
    // Storing the Action only saves fetching it, so a failure does not matter.
    cache.put_blobs(vec![Incoming { digest, data, encoding: Encoding::Plain }]).await;

    let permit = slots.acquire().await;
    slots.run(permit, SlotTask { action: digest, default_timeout }, cancel).await
}

/// The lease that brings a response to the daemon.
pub fn completed(id: String, mut response: reapi::ExecuteResponse) -> Lease {
    if response.encoded_len() > MAX_RESULT_BYTES {
        let why = "the result lists too many outputs to be sent; make them one directory";
        response = Error::Exhausted(why.into()).to_response();
    }
    Lease {
        id,
        state: LeaseState::Completed as i32,
        status: Some(response.status.unwrap_or_default()),
        result: response.result.map(|result| proto::any(proto::ACTION_RESULT, result.encode_to_vec())),
        ..Default::default()
    }
}
