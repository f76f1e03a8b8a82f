//! Running the items of a batch within bounded memory.

use super::Error;
use crate::base::size::MIB;
use crate::proto::buildyard::Build;
use futures_util::{StreamExt, stream};
use prost::Message;

/// The items that run at once. This many are enough to share their syncs.
const MAX_RUNNING: usize = 64;
/// Beyond this many bytes, builds come without their long fields, so that the reply stays within what clients take.
const MAX_FULL_BYTES: u64 = 3 * MIB;

/// Runs a batch. Its items begin in their order, and their outcomes are in that order too.
pub async fn run(items: Vec<impl Future<Output = Result<Build, Error>>>) -> Vec<Result<Build, Error>> {
    let mut running = stream::iter(items).buffered(MAX_RUNNING);
    let mut outcomes = Vec::new();
    let mut bytes = 0;
    while let Some(mut outcome) = running.next().await {
        if let Ok(build) = &mut outcome {
            bytes += build.encoded_len() as u64;
            if bytes > MAX_FULL_BYTES {
                remove_long_fields(build);
            }
        }
        outcomes.push(outcome);
    }
    outcomes
}

fn remove_long_fields(build: &mut Build) {
    build.tags = Vec::new();
    build.parameters_json = String::new();
    build.result_details_json = String::new();
    build.url = String::new();
}
