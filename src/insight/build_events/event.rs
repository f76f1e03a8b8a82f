//! One event of a client's stream, taken out of its envelope.

use crate::proto::bes::{OrderedBuildEvent, PublishBuildToolEventStreamRequest, StreamId, build_event};
use crate::proto::{self, bep};
use prost::Message;

/// The type of the events that we read. Other tools may send their own.
const BAZEL_EVENT_TYPE: &str = "build_event_stream.BuildEvent";

pub struct Event {
    pub stream: StreamId,
    /// The event's place in its stream, counted from 1.
    pub number: i64,
    /// Whether the event ends its stream. Bazel waits for its acknowledgement before it exits.
    pub is_last: bool,
    pub(super) instance: String,
    /// A hash of the event if it is the first, and else 0.
    pub(super) fingerprint: u64,
    /// `None` unless it is an event of Bazel's that could be decoded.
    pub(super) content: Option<bep::BuildEvent>,
}

impl Event {
    /// Content that we cannot read is passed over.
    pub fn new(request: PublishBuildToolEventStreamRequest) -> Self {
        let ordered = request.ordered_build_event.unwrap_or_default();
        let fingerprint = if ordered.sequence_number == 1 { fingerprint(&ordered) } else { 0 };
        let payload = ordered.event.and_then(|event| event.event);
        let is_last = matches!(payload, Some(build_event::Event::ComponentStreamFinished(_)));
        let content = match payload {
            Some(build_event::Event::BazelEvent(any)) if proto::type_name(&any.type_url) == BAZEL_EVENT_TYPE => {
                proto::decode_nested(any.value.into()).ok()
            }
            _ => None,
        };
        Self {
            stream: ordered.stream_id.unwrap_or_default(),
            number: ordered.sequence_number,
            is_last,
            instance: request.project_id,
            fingerprint,
            content,
        }
    }

    /// An empty event that stands for one that was too large to read.
    pub fn unread(stream: StreamId, number: i64) -> Self {
        Self { stream, number, is_last: false, instance: String::new(), fingerprint: 0, content: None }
    }
}

/// The first 8 bytes of the event's hash. They are stored, so this must not change.
fn fingerprint(event: &OrderedBuildEvent) -> u64 {
    let hash = blake3::hash(&event.encode_to_vec());
    hash.as_bytes().first_chunk().copied().map_or(0, u64::from_le_bytes)
}
