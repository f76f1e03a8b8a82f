//! Writes the response messages of a call, and its status.

use super::PREFIX_SIZE;
use crate::api::body::{self, Body};
use crate::base::memory::{Reservation, tie};
use crate::base::size::KIB;
use crate::proto::{PreEncoded, SameOnWire};
use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, header};
use http_body::Frame;
use pin_project_lite::pin_project;
use prost::Message;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tonic::Status;

/// Up to this size, copying data behind its prefix costs less than sending the two apart.
const MAX_COPIED_SIZE: usize = 64 * KIB as usize;

/// A message of the type `M` that is ready to be sent. A handler returns this in place of the message if it has the
/// encoded bytes already, or holds memory for them.
pub struct Framed<M> {
    /// The prefix, and the message or its start.
    head: Bytes,
    /// The rest of the message, if that is sent without being copied.
    tail: Option<Bytes>,
    message_type: PhantomData<fn() -> M>,
}

/// A buffer that holds the prefix of a message of `length` bytes, and has room for `capacity` more.
fn buffer_with_prefix(length: usize, capacity: usize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(PREFIX_SIZE + capacity);
    buffer.put_u8(0);
    buffer.put_u32(length as u32);
    buffer
}

impl<M> Framed<M> {
    fn new(head: Bytes, tail: Option<Bytes>) -> Self {
        Self { head, tail, message_type: PhantomData }
    }

    pub fn encode(message: &impl SameOnWire<M>) -> Self {
        let length = message.encoded_len();
        let mut buffer = buffer_with_prefix(length, length);
        message.encode_raw(&mut buffer);
        Self::new(buffer.into(), None)
    }

    /// Holds `memory` until the socket has taken the message.
    pub fn holding(self, memory: Reservation) -> Self {
        Self::new(tie(self.head, memory), self.tail)
    }
}

impl<M: PreEncoded> Framed<M> {
    /// Frames a message whose encoding is `start`, then `rest`. A short `rest` is copied.
    pub fn pre_encoded(start: &[u8], rest: Bytes) -> Self {
        if rest.len() > MAX_COPIED_SIZE {
            return Self::uncopied(start, rest);
        }
        let length = start.len() + rest.len();
        let mut buffer = buffer_with_prefix(length, length);
        buffer.put_slice(start);
        buffer.put_slice(&rest);
        Self::new(buffer.into(), None)
    }

    /// Like [`Self::pre_encoded`], but `rest` itself is always sent, and so lives until the socket has taken it.
    pub fn uncopied(start: &[u8], rest: Bytes) -> Self {
        let mut buffer = buffer_with_prefix(start.len() + rest.len(), start.len());
        buffer.put_slice(start);
        Self::new(buffer.into(), Some(rest))
    }
}

/// What a handler may return where its RPC has the response `M`: that message, or a [`Framed`] one.
#[diagnostic::on_unimplemented(message = "the .proto file gives this RPC the response `{M}`, not `{Self}`")]
pub trait IntoFramed<M> {
    fn into_framed(self) -> Framed<M>;
}

impl<M, T: Message + SameOnWire<M>> IntoFramed<M> for T {
    fn into_framed(self) -> Framed<M> {
        Framed::encode(&self)
    }
}

impl<M> IntoFramed<M> for Framed<M> {
    fn into_framed(self) -> Self {
        self
    }
}

/// What the handler of an RPC with a stream of responses returns. The first error ends the call.
pub trait ResponseStream<R>: Stream<Item = Result<R, Status>> + Send + 'static {}

impl<R, S: Stream<Item = Result<R, Status>> + Send + 'static> ResponseStream<R> for S {}

/// The response to a call that has succeeded with one message.
pub fn single_response<M: 'static>(message: Framed<M>) -> Response<Body> {
    streamed_response::<M, _>(stream::iter([Ok(message)]))
}

/// The response that sends `messages`, and then the status with which they end.
pub fn streamed_response<M: 'static, R: IntoFramed<M> + 'static>(messages: impl ResponseStream<R>) -> Response<Body> {
    let frames = ResponseFrames { messages: Some(messages.map_ok(R::into_framed)), unsent_tail: None };
    grpc_response(body::streamed(frames.map(Ok)))
}

pin_project! {
    /// The HTTP frames for a stream of messages: one or two for each message, and then the trailers.
    struct ResponseFrames<S> {
        // This is `None` once the trailers have been sent.
        #[pin]
        messages: Option<S>,
        unsent_tail: Option<Bytes>,
    }
}

impl<M, S: Stream<Item = Result<Framed<M>, Status>>> Stream for ResponseFrames<S> {
    type Item = Frame<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame<Bytes>>> {
        let mut this = self.project();
        if let Some(tail) = this.unsent_tail.take() {
            return Poll::Ready(Some(Frame::data(tail)));
        }
        let Some(messages) = this.messages.as_mut().as_pin_mut() else { return Poll::Ready(None) };
        let error = match ready!(messages.poll_next(context)) {
            Some(Ok(message)) => {
                *this.unsent_tail = message.tail;
                return Poll::Ready(Some(Frame::data(message.head)));
            }
            Some(Err(status)) => Some(status),
            None => None,
        };
        this.messages.set(None);
        Poll::Ready(Some(trailers(error)))
    }
}

/// The response to a call that has failed before it sent a message. Its status is in the headers.
pub fn failure(status: Status) -> Response<Body> {
    let mut response = grpc_response(body::whole(Bytes::new()));
    add_status(response.headers_mut(), Some(status));
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
    response
}

fn grpc_response(body: Body) -> Response<Body> {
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
    if let Some(status) = error {
        // tonic adds the code first, so the code stands even if the message cannot be added.
        let _ = status.add_header(headers);
    } else {
        headers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
    }
}
