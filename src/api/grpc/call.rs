//! What a handler knows of a call besides its messages: the caller, and what the headers and the connection say.

use crate::access::Caller;
use crate::api::{Api, Waiters};
use crate::history::Recorder;
use crate::proto::{self, raw};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName};
use prost::Message;
use std::sync::Arc;
use std::time::Duration;

/// A call that has been admitted.
pub struct Call {
    pub caller: Arc<Caller>,
    /// The waiting calls of this call's connection.
    pub waiters: Waiters,
    headers: HeaderMap,
    /// What the connection has added to the request.
    extensions: Extensions,
}

impl Call {
    pub fn new(head: Parts, caller: Arc<Caller>, waiters: Waiters) -> Self {
        Self { caller, waiters, headers: head.headers, extensions: head.extensions }
    }

    /// Whether the connection has marked the request with a `T`.
    pub fn has_mark<T: Send + Sync + 'static>(&self) -> bool {
        self.extensions.get::<T>().is_some()
    }

    /// What the client says of itself, or else what its connection says. Malformed metadata counts as none.
    pub fn metadata(&self) -> Option<raw::RequestMetadata> {
        const NAME: HeaderName = HeaderName::from_static(proto::REQUEST_METADATA_HEADER);
        let Some(value) = self.headers.get(NAME) else { return self.extensions.get().cloned() };
        let padded = value.as_bytes();
        let padding_start = padded.iter().position(|&byte| byte == b'=').unwrap_or(padded.len());
        let encoded = STANDARD_NO_PAD.decode(&padded[..padding_start]).ok()?;
        raw::RequestMetadata::decode(Bytes::from(encoded)).ok()
    }

    /// Whether the client is this tool, for the few places where clients disagree. Some put a space or a version
    /// behind their name.
    pub fn is_from(&self, tool: &str) -> bool {
        let details = self.metadata().and_then(|metadata| metadata.tool_details);
        details.is_some_and(|details| details.tool_name.starts_with(tool.as_bytes()))
    }

    /// How long the client will wait, if it says.
    pub fn timeout(&self) -> Option<Duration> {
        let text = self.headers.get("grpc-timeout")?.to_str().ok()?;
        let unit_start = text.len().checked_sub(1)?;
        let (number, unit) = text.split_at_checked(unit_start)?;
        let unit = match unit {
            "H" => Duration::from_secs(3600),
            "M" => Duration::from_secs(60),
            "S" => Duration::from_secs(1),
            "m" => Duration::from_millis(1),
            "u" => Duration::from_micros(1),
            _ => Duration::from_nanos(1),
        };
        unit.checked_mul(number.parse().ok()?)
    }

    /// Files the call's invocation in the history, and returns the means to record what the call does.
    pub fn recorder(&self, api: &Api, instance: &str) -> Option<Recorder> {
        if !api.history.records_traffic() {
            return None;
        }
        api.history.recorder(instance, &self.metadata()?)
    }

    /// Files the call's invocation in the history, for a call that has nothing else to record.
    pub fn record_invocation(&self, api: &Api, instance: &str) {
        self.recorder(api, instance);
    }
}
