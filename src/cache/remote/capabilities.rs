//! What a gRPC cache says that it takes, and the batches that follow from that.

use crate::base::size::KIB;
use crate::cache::{Digest, MAX_BATCH};
use crate::proto::reapi::{CacheCapabilities, compressor::Value as Compressor};

/// The bytes that a blob's digest and status take in a batch.
const ITEM_OVERHEAD: u64 = 256;
/// The room in a batch that a native object of unknown size is given.
const GUESSED_SIZE: u64 = 16 * KIB;

/// The limits and compressors of one instance of a server.
#[derive(Clone, Copy)]
pub struct ServerCapabilities {
    max_batch_size: u64,
    pub max_blob_size: u64,
    /// Whether the server takes zstd in streams, and sends it.
    pub streams_zstd: bool,
    /// Whether the server takes zstd in batches.
    pub batches_zstd: bool,
}

/// The number of the digest function that a request for these blobs names. All are of one function.
pub fn wire_function(blobs: &[Digest]) -> i32 {
    blobs.first().map_or(0, |blob| blob.hash.function().to_wire())
}

/// A limit as the API states it, where 0 stands for none.
fn limit(stated: i64) -> u64 {
    if stated > 0 { stated as u64 } else { u64::MAX }
}

impl ServerCapabilities {
    pub fn new(stated: &CacheCapabilities) -> Self {
        let zstd = Compressor::Zstd as i32;
        Self {
            max_batch_size: limit(stated.max_batch_total_size_bytes).min(MAX_BATCH),
            max_blob_size: limit(stated.max_cas_blob_size_bytes),
            streams_zstd: stated.supported_compressors.contains(&zstd),
            batches_zstd: stated.supported_batch_update_compressors.contains(&zstd),
        }
    }

    /// Whether the blob is small enough to travel in a batch. A larger one gets a stream.
    pub fn is_batched(self, blob: &Digest) -> bool {
        blob.size + ITEM_OVERHEAD <= self.max_batch_size / 4
    }

    /// The room that a blob takes in its group. One that gets a stream takes all.
    fn room_for(self, blob: &Digest) -> u64 {
        if !self.is_batched(blob) {
            return self.max_batch_size;
        }
        let size = if blob.is_size_unknown() { GUESSED_SIZE } else { blob.size + ITEM_OVERHEAD };
        size.min(self.max_batch_size)
    }

    /// Parts the blobs into groups, in their order. Each is a batch of one function, or one blob that is too large for
    /// one.
    pub fn groups(self, blobs: Vec<Digest>) -> Vec<Vec<Digest>> {
        let mut groups: Vec<Vec<Digest>> = Vec::new();
        let mut room_left = 0;
        for blob in blobs {
            let needed = self.room_for(&blob);
            match groups.last_mut() {
                Some(group) if needed <= room_left && wire_function(group) == wire_function(&[blob]) => {
                    group.push(blob);
                }
                _ => {
                    groups.push(vec![blob]);
                    room_left = self.max_batch_size;
                }
            }
            room_left -= needed;
        }
        groups
    }
}
