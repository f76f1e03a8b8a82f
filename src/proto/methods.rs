//! A type for each RPC of the .proto files, such as `action_cache::GetActionResult`, which build.rs generates. A route
//! names one, and the compiler then checks the route's handler against it.

/// What a .proto file says of one RPC.
pub trait Method: 'static {
    /// The service's name, with its package.
    const SERVICE: &str;
    const NAME: &str;
    /// [`Unary`], [`ServerStreaming`], [`ClientStreaming`] or [`BidiStreaming`].
    type Shape;
    type Request;
    type Response;
}

/// The shape of an RPC with one request and one response.
pub enum Unary {}
/// The shape of an RPC with one request and a stream of responses.
pub enum ServerStreaming {}
/// The shape of an RPC with a stream of requests and one response.
pub enum ClientStreaming {}
/// The shape of an RPC with a stream in each direction.
pub enum BidiStreaming {}

include!(concat!(env!("OUT_DIR"), "/methods.rs"));
