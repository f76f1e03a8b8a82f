//! The event log, and the tables that domains keep beside it. This is the only module that knows sled.
//! docs/storage.md gives its formats and invariants.
//!
//! | Files | Job |
//! |---|---|
//! | `spaces`, `stored`, `key` | Every key space and topic; how values and keys become bytes |
//! | `record`, `database`, `payloads` | Records, and reading them from sled and from the files for long parts |
//! | `table`, `long_table` | The typed handles through which domains read their tables |
//! | `view`, `writer`, `changes` | The two ways to write a table: derived from records, or directly |
//! | `store`, `committer` | The queue of writes, and the one thread that makes them durable |
//! | `retention`, `horizon`, `room` | Removing old records; the time that ages count from; keeping the disk from filling |
//! | `damage`, `check`, `backup` | Counting what cannot be read; verifying, copying and restoring a log |
//! | `durable_writes`, `read_once` | Two ways around sled's own behaviour |

mod backup;
mod changes;
mod check;
mod committer;
mod condition;
mod damage;
mod database;
mod durable_writes;
mod error;
mod horizon;
mod key;
mod long_table;
mod options;
mod payloads;
mod read_once;
mod record;
mod retention;
mod room;
mod spaces;
mod store;
mod stored;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod writer;

pub use changes::Changes;
pub use check::Checked;
pub use committer::Appended;
#[allow(unused_imports)]
pub use condition::Condition;
pub use database::{Follower, Log};
pub use error::{Error, UnlessDamaged};
pub use key::{KeyPart, Name, ReadKeyPart};
pub use long_table::{Layout, LongKey, LongTable};
pub use options::{Options, Retention};
pub use record::{Body, Bounds, Entry, Record};
pub use spaces::{IndexSpace, StateSpace, Topic};
pub use store::{Store, Ticket};
#[cfg(test)]
pub use stored::assert_stored_as;
pub use stored::{Codec, DecodeError, Stored, decode, encode, encoded_length};
pub use table::{KeysOnly, Row, RowKey, Table};
pub use view::View;
pub use writer::Writer;
