//! A route joins an RPC to the permission that it needs and to its handler.
//!
//! There is one constructor for each shape of RPC. It takes the RPC's type from `proto::methods`, and compiles only if
//! the handler has that RPC's shape, request and response:
//!
//! | Constructor | The handler is `async fn(Arc<Api>, Call, _)` of | and returns `Result<_, Status>` of |
//! |---|---|---|
//! | [`Route::unary`] | the request | the response |
//! | [`Route::server_streaming`] | the request | `impl ResponseStream<response>` |
//! | [`Route::client_streaming`] | `Requests<request>` | the response |
//! | [`Route::bidi_streaming`] | `Requests<request>` | `impl ResponseStream<response>` |

use super::call::Call;
use super::framing::{self, IntoFramed, MessageLimits, Requests, ResponseStream};
use super::standard::{self, StandardService};
use crate::access::{Caller, Need, Peer};
use crate::api::{Api, Body, Waiters};
use crate::proto::SameOnWire;
use crate::proto::methods::{BidiStreaming, ClientStreaming, Method, ServerStreaming, Unary};
use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;
use prost::Message;
use std::sync::Arc;
use tonic::{Code, Status};

/// The response to a call, or the status of one that failed before it sent a message.
type Reply = Result<Response<Body>, Status>;

/// A handler together with the reading and writing of its messages, so that those of all routes have one type.
type ErasedHandler = Box<dyn Fn(Arc<Api>, AdmittedRequest) -> BoxFuture<'static, Reply> + Send + Sync>;

/// An async function that takes `Input` and returns `Output` or a status.
pub trait Handler<Input, Output>: Copy + Send + Sync + 'static {
    fn handle(self, api: Arc<Api>, call: Call, input: Input) -> impl Future<Output = Result<Output, Status>> + Send;
}

impl<Input, Output, Function, Outcome> Handler<Input, Output> for Function
where
    Function: Fn(Arc<Api>, Call, Input) -> Outcome + Copy + Send + Sync + 'static,
    Outcome: Future<Output = Result<Output, Status>> + Send,
{
    fn handle(self, api: Arc<Api>, call: Call, input: Input) -> impl Future<Output = Result<Output, Status>> + Send {
        self(api, call, input)
    }
}

/// A request whose caller has the route's permission.
struct AdmittedRequest {
    request: Request<Incoming>,
    caller: Arc<Caller>,
    waiters: Waiters,
    limits: MessageLimits,
}

impl AdmittedRequest {
    fn split<M: Message + Default>(self, api: &Api) -> (Call, Requests<M>) {
        let (head, body) = self.request.into_parts();
        let requests = Requests::new(body, self.caller.clone(), self.limits, api.memory.clone());
        (Call::new(head, self.caller, self.waiters), requests)
    }
}

pub struct Route {
    /// The service's name, with its package.
    pub service: &'static str,
    pub method: &'static str,
    need: Need,
    limits: MessageLimits,
    handler: ErasedHandler,
}

impl Route {
    pub fn unary<M, In, Out>(_: M, need: Need, handler: impl Handler<In, Out>) -> Self
    where
        M: Method<Shape = Unary>,
        In: SameOnWire<M::Request> + Default + 'static,
        Out: IntoFramed<M::Response> + 'static,
    {
        Self::new(M::SERVICE, M::NAME, need, move |api, admitted| {
            let (call, mut requests) = admitted.split(&api);
            // `requests` holds the request's memory until the response is encoded.
            async move {
                let request = requests.first().await?;
                let response = handler.handle(api, call, request).await?;
                Ok(framing::single_response(response.into_framed()))
            }
        })
    }

    pub fn server_streaming<M, In, Out, Responses>(_: M, need: Need, handler: impl Handler<In, Responses>) -> Self
    where
        M: Method<Shape = ServerStreaming>,
        In: SameOnWire<M::Request> + Default + 'static,
        Out: IntoFramed<M::Response> + 'static,
        Responses: ResponseStream<Out>,
    {
        Self::new(M::SERVICE, M::NAME, need, move |api, admitted| {
            let (call, mut requests) = admitted.split(&api);
            async move {
                let request = requests.first().await?;
                let responses = handler.handle(api, call, request).await?;
                Ok(framing::streamed_response(responses))
            }
        })
    }

    pub fn client_streaming<M, In, Out>(_: M, need: Need, handler: impl Handler<Requests<In>, Out>) -> Self
    where
        M: Method<Shape = ClientStreaming>,
        In: SameOnWire<M::Request> + Default + 'static,
        Out: IntoFramed<M::Response> + 'static,
    {
        Self::new(M::SERVICE, M::NAME, need, move |api, admitted| {
            let (call, requests) = admitted.split(&api);
            async move {
                let response = handler.handle(api, call, requests).await?;
                Ok(framing::single_response(response.into_framed()))
            }
        })
    }

    pub fn bidi_streaming<M, In, Out, Responses>(
        _: M,
        need: Need,
        handler: impl Handler<Requests<In>, Responses>,
    ) -> Self
    where
        M: Method<Shape = BidiStreaming>,
        In: SameOnWire<M::Request> + Default + 'static,
        Out: IntoFramed<M::Response> + 'static,
        Responses: ResponseStream<Out>,
    {
        Self::new(M::SERVICE, M::NAME, need, move |api, admitted| {
            let (call, requests) = admitted.split(&api);
            async move {
                let responses = handler.handle(api, call, requests).await?;
                Ok(framing::streamed_response(responses))
            }
        })
    }

    /// A route to a method of one of gRPC's own services, which tonic implements.
    pub fn standard(service: StandardService, method: &'static str, need: Need) -> Self {
        Self::new(service.name(), method, need, move |api, admitted| async move {
            Ok(standard::serve(&api, service, admitted.request).await)
        })
    }

    fn new<F: Future<Output = Reply> + Send + 'static>(
        service: &'static str,
        method: &'static str,
        need: Need,
        handler: impl Fn(Arc<Api>, AdmittedRequest) -> F + Send + Sync + 'static,
    ) -> Self {
        let handler: ErasedHandler = Box::new(move |api, admitted| Box::pin(handler(api, admitted)));
        Self { service, method, need, limits: MessageLimits::DEFAULT, handler }
    }

    /// Sets the code for a request over the size limit, where an API names its own.
    pub fn with_oversized_code(mut self, code: Code) -> Self {
        self.limits.oversized_code = code;
        self
    }

    /// Says that the request's type can hold itself, so that its fields are counted at every depth.
    pub fn with_recursive_request(mut self) -> Self {
        self.limits.is_recursive = true;
        self
    }

    /// Admits the caller and runs the handler. There is no other way to the handler.
    pub async fn serve(&self, api: &Arc<Api>, request: Request<Incoming>, peer: &Peer, waiters: Waiters) -> Reply {
        let caller = api.admit(&request, peer, self.need)?;
        let mut limits = self.limits;
        // The queue admits everybody, since only the message says which bucket's ACL applies.
        if self.need == Need::BucketRole && !api.queue.buckets.has_any_role(&caller) {
            limits = limits.only_small_messages();
        }
        (self.handler)(api.clone(), AdmittedRequest { request, caller, waiters, limits }).await
    }
}
