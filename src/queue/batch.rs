//! Running the items of a batch within bounded memory.

use super::Error;
use crate::base::size::MIB;
use crate::proto::buildyard::Build;
use futures_util::{StreamExt, stream};
use prost::Message;

/// Enough to share their syncs.
const AT_ONCE: usize = 64;
/// Beyond this, builds come without their long fields, so that the reply stays within what clients take.
const FULL_BYTES: u64 = 3 * MIB;

/// Items begin in their order, and the outcomes are in it too.
pub async fn run(items: Vec<impl Future<Output = Result<Build, Error>>>) -> Vec<Result<Build, Error>> {
    let (mut running, mut outcomes, mut bytes) = (stream::iter(items).buffered(AT_ONCE), Vec::new(), 0);
    while let Some(mut outcome) = running.next().await {
        if let Ok(build) = &mut outcome {
            bytes += build.encoded_len() as u64;
            if bytes > FULL_BYTES {
                (build.tags, build.parameters_json, build.result_details_json, build.url) = Default::default();
            }
        }
        outcomes.push(outcome);
    }
    outcomes
}
