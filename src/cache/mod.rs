//! The cache: blobs by digest, action results by instance and action, and opaque values by name.
//!
//! Clients' calls go to [`TieredCache`], which puts the upstream cache behind the local one. The local [`Cache`] stands
//! on `storage::blobs`, and each of the files in the third row adds one group of its methods.
//!
//! | Files | Job |
//! |---|---|
//! | `tiered`, `tiered_purge`, `assets/` | What the API calls: both tiers as one, and content by URI |
//! | `upstream/`, `remote/` | When to use another server's cache, and how to speak to it |
//! | `batch`, `upload`, `download`, `results`, `purge`, `tree`, `native`, `chunks`, `closure` | What the local cache does |
//! | `local`, `upload_table`, `whole_trees` | The local cache's state |
//! | `intake`, `decoding`, `compression` | Verifying, compressing and decompressing content |
//! | `digest`, `instance`, `item`, `error` | The checked types that all others share |

pub mod assets;
mod batch;
mod chunks;
mod closure;
mod compression;
mod decoding;
mod digest;
mod download;
mod error;
mod instance;
mod intake;
mod item;
mod local;
mod native;
mod purge;
pub mod remote;
mod results;
mod tiered;
mod tiered_purge;
mod tree;
mod upload;
mod upload_table;
pub mod upstream;
mod whole_trees;

pub use crate::storage::blobs::{Encoding, MIN_SIZE};
pub use batch::{Incoming, MAX_BATCH};
pub use chunks::AVERAGE_CHUNK;
pub use closure::Root;
pub use compression::{compress, decompress};
pub use digest::{Digest, DigestFunction, Hash};
pub use download::{EncodedContent, Part};
pub use error::Error;
pub use instance::Instance;
pub use item::Item;
pub use local::{Cache, Options};
pub use purge::{InspectedResult, PurgedAction};
pub use results::{ActionKey, Hit, Inline};
pub use tiered::TieredCache;
pub use tiered_purge::{PurgeError, PurgeOutcome};
pub use upload_table::UploadName;
