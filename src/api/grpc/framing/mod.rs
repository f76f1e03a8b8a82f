//! gRPC's messages on hyper's bodies: `requests.rs` reads them, and `responses.rs` writes them.
//!
//! tonic's own server side copies each message once more in each direction, and has no place to wait for the memory
//! budget before it buffers one, or to hold a reservation until the socket has taken a reply.

mod requests;
mod responses;

pub use requests::{MessageLimits, RawMessage, Requests};
pub use responses::{Framed, IntoFramed, ResponseStream, failure, single_response, streamed_response};

/// The bytes before each message: a flag for compression, and the message's length.
const PREFIX_SIZE: usize = 5;
