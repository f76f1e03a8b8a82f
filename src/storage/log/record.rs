//! What the log holds: an [`Entry`] goes in, and a [`Record`] comes out.

use super::damage::{Damage, ItemKind};
use super::payloads::Part;
use super::spaces::Topic;
use super::stored::{Codec, Stored};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::fmt::Display;
use std::sync::Arc;

/// The type of the bodies of one topic's records.
pub trait Body: Codec {
    const TOPIC: Topic;
}

/// What a domain appends to the log.
pub struct Entry {
    pub topic: Topic,
    /// Of entries with the same key only the first is kept. The key must be short.
    pub key: Option<String>,
    /// The part that views read.
    pub body: Bytes,
    /// The part that is read only on request.
    pub attachment: Bytes,
    /// A counted entry counts towards [`super::Retention::max_counted`], followers must see it, and on a full disk the
    /// cache gives way to it.
    pub is_counted: bool,
}

impl Entry {
    /// An entry that is not counted, and has no key and no attachment.
    pub fn new<B: Body>(body: &B) -> Self {
        let body = body.to_stored_bytes().into();
        Self { topic: B::TOPIC, key: None, body, attachment: Bytes::new(), is_counted: false }
    }

    /// Attaches a value, for [`super::Log::decoded_attachment`].
    pub fn with_attachment(self, attachment: &impl Codec) -> Self {
        Self { attachment: attachment.to_stored_bytes().into(), ..self }
    }
}

/// A point in the log, with the sums of all records before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub sequence: u64,
    pub bytes: u64,
    pub counted: u64,
}

impl Stored for Mark {
    const VERSION: u8 = 1;
}

/// The range of records that are retained and durable.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bounds {
    pub floor: Mark,
    pub head: Mark,
}

/// A record as it is in sled.
#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    pub topic: Topic,
    pub time_ms: u64,
    pub key: Option<String>,
    pub is_counted: bool,
    /// The mark just behind this record.
    pub end: Mark,
    pub body: Part,
    pub attachment: Part,
}

impl Stored for Envelope {
    const VERSION: u8 = 1;
}

impl Envelope {
    /// An empty envelope in place of a damaged one, so that sequence numbers have no gaps. Its time is in the future,
    /// so retention takes it together with the record after it.
    pub fn placeholder(sequence: u64, sums_before: Mark) -> Self {
        Self {
            topic: Topic::History,
            time_ms: i64::MAX as u64,
            key: None,
            is_counted: false,
            end: Mark { sequence: sequence + 1, ..sums_before },
            body: Part::Inline(Bytes::new()),
            attachment: Part::Inline(Bytes::new()),
        }
    }
}

/// The key of a record that retention has removed, kept so that a late repeat is still known.
#[derive(Serialize, Deserialize)]
pub(super) struct ExpiringKey {
    pub sequence: u64,
    pub time_ms: u64,
    pub key: String,
}

impl Stored for ExpiringKey {
    const VERSION: u8 = 1;
}

/// An entry in the log, with its number and its time.
pub struct Record {
    pub sequence: u64,
    /// `None` if it is damaged, which has been reported, or if retention has just removed it.
    pub(super) body: Option<Bytes>,
    pub(super) envelope: Envelope,
    pub(super) damage: Arc<Damage>,
}

impl Record {
    pub fn time_ms(&self) -> u64 {
        self.envelope.time_ms
    }

    /// Decodes the body. `None` for a record of another topic, and for a damaged one, which is reported.
    pub fn decode<B: Body>(&self) -> Option<B> {
        if self.envelope.topic != B::TOPIC {
            return None;
        }
        match B::from_stored_bytes(self.body.as_ref()?) {
            Ok(body) => Some(body),
            Err(error) => {
                self.damage.report_record(ItemKind::Body(B::TOPIC), self.sequence, error);
                None
            }
        }
    }

    /// Reports that the attachment cannot be decoded.
    pub fn report_attachment(&self, why: impl Display) {
        self.damage.report_record(ItemKind::Attachment(self.envelope.topic), self.sequence, why);
    }
}
