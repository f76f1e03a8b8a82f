//! Reads the messages of a call, each within its size limit and the memory budget.

use super::PREFIX_SIZE;
use crate::access::Caller;
use crate::api::body::{self, STALL_TIMEOUT};
use crate::base::memory::{Memory, Reservation, UNCOUNTED};
use crate::base::size::{KIB, MIB, Size};
use crate::{cache, proto};
use bytes::{Buf, Bytes};
use hyper::body::Incoming;
use prost::Message;
use std::marker::PhantomData;
use std::sync::Arc;
use tonic::{Code, Status};

/// A message that is skipped is read in pieces of this size.
const SKIPPED_PIECE_SIZE: usize = 64 * KIB as usize;

/// What a route accepts as a request message.
#[derive(Clone, Copy)]
pub struct MessageLimits {
    pub max_size: u64,
    /// The code that refuses a larger message.
    pub oversized_code: Code,
    /// Whether the message's type can hold itself, so that its fields must be counted at every depth.
    pub is_recursive: bool,
}

impl MessageLimits {
    /// The default size is four times what clients usually allow themselves.
    pub const DEFAULT: Self = Self { max_size: 16 * MIB, oversized_code: Code::ResourceExhausted, is_recursive: false };

    /// These limits for a caller who has no claim on the memory budget.
    pub fn only_small_messages(self) -> Self {
        Self { max_size: UNCOUNTED, oversized_code: Code::PermissionDenied, ..self }
    }
}

/// A message that has not been decoded.
pub enum RawMessage {
    /// The message as it was sent, and the part of the memory budget that it takes.
    Whole { data: Bytes, memory: Reservation },
    /// A message over the limit. Its content has been skipped only if the stream is [`Requests::long_lived`].
    Oversized { length: u32 },
}

/// The request messages of one call, which have the type `M`.
pub struct Requests<M> {
    body: Incoming,
    /// Bytes that have been taken from `body`, but are not yet part of a message.
    unread: Bytes,
    caller: Arc<Caller>,
    limits: MessageLimits,
    memory: Memory,
    /// The memory of the message that was decoded last. It is held until the next one is read, or the call ends.
    reservation: Reservation,
    is_long_lived: bool,
    message_type: PhantomData<fn() -> M>,
}

impl<M: Message + Default> Requests<M> {
    pub fn new(body: Incoming, caller: Arc<Caller>, limits: MessageLimits, memory: Memory) -> Self {
        Self {
            body,
            unread: Bytes::new(),
            caller,
            limits,
            memory,
            reservation: Reservation::default(),
            is_long_lived: false,
            message_type: PhantomData,
        }
    }

    /// Lets the client be silent between its messages for any time, and lets the stream go on after an oversized one.
    pub fn long_lived(self) -> Self {
        Self { is_long_lived: true, ..self }
    }

    /// Reads the message that a call must begin with.
    pub async fn first(&mut self) -> Result<M, Status> {
        let message = self.next().await?;
        message.ok_or_else(|| Status::invalid_argument("the request has no message"))
    }

    /// Reads the next message. Returns `None` when the client has closed its side.
    pub async fn next(&mut self) -> Result<Option<M>, Status> {
        self.reservation = Reservation::default();
        let data = match self.next_raw(self.limits.max_size).await? {
            None => return Ok(None),
            Some(RawMessage::Oversized { length }) => {
                let refusal = format!("the message has {length} bytes; the limit is {}", Size(self.limits.max_size));
                return Err(Status::new(self.limits.oversized_code, refusal));
            }
            Some(RawMessage::Whole { data, memory }) => {
                self.reservation = memory;
                data
            }
        };
        match self.decode(data) {
            Ok(message) => Ok(Some(message)),
            Err(error) => Err(Status::invalid_argument(format!("the message is malformed: {error}"))),
        }
    }

    /// Decodes a message that [`Self::next_raw`] has read.
    pub fn decode(&self, data: Bytes) -> Result<M, proto::Malformed> {
        if self.limits.is_recursive { proto::decode_recursive(data) } else { proto::decode(data) }
    }

    /// Reads the next message without decoding it, for a handler that keeps its bytes or goes on after a bad one.
    /// Returns `None` when the client has closed its side.
    pub async fn next_raw(&mut self, max_size: u64) -> Result<Option<RawMessage>, Status> {
        if self.unread.is_empty() {
            let timeout = if self.is_long_lived { None } else { Some(STALL_TIMEOUT) };
            let Some(data) = body::next_data(&mut self.body, timeout).await? else { return Ok(None) };
            self.unread = data;
        }
        self.caller.require_unrevoked()?;

        let mut prefix = self.read_exact(PREFIX_SIZE).await?;
        let is_compressed = prefix.get_u8() != 0;
        let length = prefix.get_u32();
        if is_compressed {
            return Err(Status::unimplemented("gRPC message compression is not supported; use zstd blobs instead"));
        }
        if u64::from(length) > max_size {
            if self.is_long_lived {
                self.skip(length as usize).await?;
            }
            return Ok(Some(RawMessage::Oversized { length }));
        }

        let memory = self.memory.reserve(length.into()).await.map_err(cache::Error::from)?;
        let data = self.read_exact(length as usize).await?;
        Ok(Some(RawMessage::Whole { data, memory }))
    }

    async fn skip(&mut self, mut length: usize) -> Result<(), Status> {
        while length > 0 {
            let piece = self.read_exact(length.min(SKIPPED_PIECE_SIZE)).await?;
            length -= piece.len();
        }
        Ok(())
    }

    /// Reads `length` bytes. They are copied only if they arrive in more than one piece.
    async fn read_exact(&mut self, length: usize) -> Result<Bytes, Status> {
        if length > 0 {
            self.fill().await?;
        }
        if self.unread.len() >= length {
            return Ok(self.unread.split_to(length));
        }
        let mut whole = Vec::with_capacity(length);
        while whole.len() < length {
            self.fill().await?;
            let part = self.unread.len().min(length - whole.len());
            whole.extend_from_slice(&self.unread[..part]);
            self.unread.advance(part);
        }
        Ok(whole.into())
    }

    /// Waits until there are unread bytes. It is called within a message, so the end of the body is an error.
    async fn fill(&mut self) -> Result<(), Status> {
        if self.unread.is_empty() {
            let data = body::next_data(&mut self.body, Some(STALL_TIMEOUT)).await?;
            self.unread = data.ok_or_else(|| Status::invalid_argument("the request ends inside a message"))?;
        }
        Ok(())
    }
}
