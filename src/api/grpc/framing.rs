//! gRPC's messages on hyper's bodies.
//!
//! tonic's own server side copies each message once more in each direction, and has no place to wait for the memory
//! budget before it buffers one, or to hold a reservation until the socket has taken a reply.

use crate::access::Caller;
use crate::api::body::{self, Body, PROMPTLY};
use crate::api::{Api, Waiters};
use crate::base::memory::{Memory, Reservation, UNCOUNTED, tie};
use crate::base::size::{KIB, MIB, Size};
use crate::history::Recorder;
use crate::proto::{self, raw};
use bytes::{Buf, BufMut, Bytes};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, header};
use http_body::Frame;
use hyper::body::Incoming;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tonic::{Code, Status};

/// Four times what clients usually allow themselves.
const MAX_MESSAGE: u64 = 16 * MIB;
/// A flag for compression, and the message's length.
const PREFIX: usize = 5;
/// Up to here, copying data behind its prefix costs less than sending the two apart.
const COPY_LIMIT: usize = 64 * KIB as usize;

pub type Reply = Result<Response<Body>, Status>;

/// A request, from which messages are read.
pub struct Call {
    pub caller: Arc<Caller>,
    pub waiters: Waiters,
    max_message: u64,
    request: Request<Incoming>,
    unread: Bytes,
    memory: Memory,
    /// For the latest message.
    reservation: Reservation,
    oversized: Code,
    may_idle: bool,
}

/// A message over the limit, with its length. It has been passed over only if the stream may idle.
pub struct Oversized(u32);

impl Call {
    pub fn new(request: Request<Incoming>, caller: Arc<Caller>, waiters: Waiters, memory: Memory) -> Self {
        Self {
            caller,
            waiters,
            max_message: MAX_MESSAGE,
            request,
            unread: Bytes::new(),
            memory,
            reservation: Reservation::default(),
            oversized: Code::ResourceExhausted,
            may_idle: false,
        }
    }

    /// Sets the code for a message over the limit, where an API names its own.
    pub fn oversized_is(&mut self, code: Code) -> &mut Self {
        self.oversized = code;
        self
    }

    /// For a caller who has no claim on the memory budget.
    pub fn allow_only_small_messages(&mut self) {
        (self.max_message, self.oversized) = (UNCOUNTED, Code::PermissionDenied);
    }

    pub fn into_request(self) -> Request<Incoming> {
        self.request
    }

    /// Whether its connection has marked the request so.
    pub fn has_mark<T: Send + Sync + 'static>(&self) -> bool {
        self.request.extensions().get::<T>().is_some()
    }

    /// What the client says of itself, or else its connection. Odd metadata counts as none.
    pub fn metadata(&self) -> Option<raw::RequestMetadata> {
        const NAME: HeaderName = HeaderName::from_static(proto::REQUEST_METADATA_HEADER);
        let Some(value) = self.request.headers().get(NAME) else { return self.request.extensions().get().cloned() };
        let value = value.as_bytes();
        let unpadded = &value[..value.iter().position(|&byte| byte == b'=').unwrap_or(value.len())];
        let encoded = base64::Engine::decode(&base64::engine::general_purpose::STANDARD_NO_PAD, unpadded).ok()?;
        raw::RequestMetadata::decode(Bytes::from(encoded)).ok()
    }

    /// How long the client will wait, if it says.
    pub fn timeout(&self) -> Option<Duration> {
        let text = self.request.headers().get("grpc-timeout")?.to_str().ok()?;
        let (number, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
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

    /// Files the call's invocation in the history, and gives the means to record what the call does.
    pub fn recorder(&self, api: &Api, instance: &str) -> Option<Recorder> {
        api.history.records_traffic().then(|| api.history.recorder(instance, &self.metadata()?))?
    }

    /// For a stream that stays open between its messages.
    pub fn may_idle(&mut self) {
        self.may_idle = true;
    }

    /// For the few places where clients disagree. Some put a space or a version behind their name.
    pub fn is_from(&self, tool: &str) -> bool {
        self.metadata()
            .and_then(|sent| sent.tool_details)
            .is_some_and(|details| details.tool_name.starts_with(tool.as_bytes()))
    }

    pub async fn only_message<M: Message + Default>(&mut self) -> Result<M, Status> {
        self.next_message().await?.ok_or_else(no_message)
    }

    /// For a type of message that can hold itself.
    pub async fn only_recursive_message<M: Message + Default>(&mut self) -> Result<M, Status> {
        self.next_decoded(proto::decode_recursive).await?.ok_or_else(no_message)
    }

    /// `None` when the client has closed its side.
    pub async fn next_message<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        self.next_decoded(proto::decode).await
    }

    async fn next_decoded<M>(&mut self, decode: fn(Bytes) -> Result<M, proto::Malformed>) -> Result<Option<M>, Status> {
        self.reservation = Reservation::default();
        let Some(encoded) = self.next_encoded(self.max_message).await? else { return Ok(None) };
        let encoded = encoded.map_err(|Oversized(length)| {
            Status::new(
                self.oversized,
                format!("the message has {length} bytes; the limit is {}", Size(self.max_message)),
            )
        });
        let message;
        (message, self.reservation) = encoded?;
        let malformed = |error| Status::invalid_argument(format!("the message is malformed: {error}"));
        decode(message).map(Some).map_err(malformed)
    }

    /// The next message as it was sent, with the memory for it.
    pub async fn next_encoded(
        &mut self,
        limit: u64,
    ) -> Result<Option<Result<(Bytes, Reservation), Oversized>>, Status> {
        if self.unread.is_empty() {
            let stall = PROMPTLY.filter(|_| !self.may_idle);
            let Some(data) = body::next_data(self.request.body_mut(), stall).await? else { return Ok(None) };
            self.unread = data;
        }
        self.caller.require_unrevoked()?;
        let mut prefix = self.take(PREFIX).await?;
        let (is_compressed, length) = (prefix.get_u8() != 0, prefix.get_u32());
        if is_compressed {
            return Err(Status::unimplemented("gRPC message compression is not supported; use zstd blobs instead"));
        }
        if u64::from(length) > limit {
            let mut rest = if self.may_idle { length as usize } else { 0 };
            while rest > 0 {
                rest -= self.take(rest.min(COPY_LIMIT)).await?.len();
            }
            return Ok(Some(Err(Oversized(length))));
        }
        let memory = self.memory.reserve(length.into()).await.map_err(crate::cache::Error::from)?;
        Ok(Some(Ok((self.take(length as usize).await?, memory))))
    }

    /// Returns false at the end of the body.
    async fn fill(&mut self) -> Result<bool, Status> {
        if self.unread.is_empty() {
            self.unread = body::next_data(self.request.body_mut(), PROMPTLY).await?.unwrap_or_default();
        }
        Ok(!self.unread.is_empty())
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, Status> {
        if length == 0 || (self.fill().await? && self.unread.len() >= length) {
            return Ok(self.unread.split_to(length));
        }
        let mut whole = Vec::with_capacity(length);
        while whole.len() < length {
            if !self.fill().await? {
                return Err(Status::invalid_argument("the request ends inside a message"));
            }
            let part = self.unread.len().min(length - whole.len());
            whole.extend_from_slice(&self.unread[..part]);
            self.unread.advance(part);
        }
        Ok(whole.into())
    }
}

fn no_message() -> Status {
    Status::invalid_argument("the request has no message")
}

/// One message with its prefix, in one or two pieces.
pub struct Framed(Bytes, Option<Bytes>);

fn prefix(length: usize, capacity: usize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(PREFIX + capacity);
    buffer.put_u8(0);
    buffer.put_u32(length as u32);
    buffer
}

impl Framed {
    pub fn message(message: &impl Message) -> Self {
        let length = message.encoded_len();
        let mut buffer = prefix(length, length);
        message.encode_raw(&mut buffer);
        Self(buffer.into(), None)
    }

    /// A message that is encoded already: `start`, then `rest`.
    pub fn encoded(start: &[u8], rest: Bytes) -> Self {
        let copied = if rest.len() <= COPY_LIMIT { &rest[..] } else { &[] };
        let mut buffer = prefix(start.len() + rest.len(), start.len() + copied.len());
        buffer.put_slice(start);
        buffer.put_slice(copied);
        Self(buffer.into(), Some(rest).filter(|rest| rest.len() > COPY_LIMIT))
    }

    /// Like [`Self::encoded`], but `rest` itself is sent, and so lives until the socket has taken it.
    pub fn uncopied(start: &[u8], rest: Bytes) -> Self {
        let mut buffer = prefix(start.len() + rest.len(), start.len());
        buffer.put_slice(start);
        Self(buffer.into(), Some(rest))
    }

    pub fn holding(self, memory: Reservation) -> Self {
        Self(tie(self.0, memory), self.1)
    }

    fn frames(self) -> impl Iterator<Item = Frame<Bytes>> {
        [self.0].into_iter().chain(self.1).map(Frame::data)
    }

    pub fn reply(self) -> Reply {
        Ok(response(body::streamed(stream::iter(self.frames().chain([trailers(None)]).map(Ok)))))
    }
}

pub fn reply(message: &impl Message) -> Reply {
    Framed::message(message).reply()
}

/// The first error ends the call.
pub fn reply_stream(messages: impl Stream<Item = Result<Framed, Status>> + Send + 'static) -> Reply {
    let groups = stream::unfold(Some(Box::pin(messages)), async |messages| {
        let mut messages = messages?;
        Some(match messages.next().await.transpose() {
            Ok(Some(message)) => (message.frames().collect(), Some(messages)),
            end => (vec![trailers(end.err())], None),
        })
    });
    Ok(response(body::streamed(groups.flat_map(|frames: Vec<_>| stream::iter(frames).map(Ok)))))
}

pub fn failure(status: Status) -> Response<Body> {
    let mut response = response(body::whole(Bytes::new()));
    add_status(response.headers_mut(), Some(status));
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
    response
}

fn response(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn trailers(error: Option<Status>) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    add_status(&mut trailers, error);
    Frame::trailers(trailers)
}

fn add_status(headers: &mut HeaderMap, error: Option<Status>) {
    // The code is added first, so that it stands even if the message cannot.
    match error {
        Some(status) => _ = status.add_header(headers),
        None => _ = headers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0")),
    }
}
