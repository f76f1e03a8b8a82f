//! How full the build queue's buckets are, as far as their ACLs let a caller see them.

use super::Insight;
use crate::access::Caller;
use crate::base::background::blocking;
use crate::proto::buildyard::{BucketRequest, BucketStatus};
use std::sync::Arc;

/// Only this many buckets are looked at.
const MAX_BUCKETS: usize = 100;

impl Insight {
    /// The configured buckets that `caller` may read.
    pub async fn readable_buckets(&self, caller: &Arc<Caller>) -> Vec<BucketStatus> {
        let queue = self.sources.queue.clone();
        let buckets = blocking(move || queue.status()).await;
        let mut readable = Vec::new();
        for bucket in buckets.into_iter().take(MAX_BUCKETS) {
            let request = BucketRequest { bucket: bucket.name.clone() };
            if self.sources.queue.get_bucket(caller, request).await.is_ok() {
                readable.push(bucket);
            }
        }
        readable
    }
}
