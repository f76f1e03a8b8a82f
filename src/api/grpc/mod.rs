//! The gRPC services.
//!
//! `routes.rs` is the table of all RPCs, each with its permission and its handler. `route.rs` checks a handler against
//! its RPC at compile time, admits the caller, and uses `framing` to read and write the messages. A handler gets the
//! request and a [`call::Call`], and returns the response or an error, which `errors.rs` turns into a status. The other
//! files hold the handlers of one service, or of a few that belong together.

mod action_cache;
mod admin;
mod assets;
mod build_events;
mod bytestream;
mod call;
mod capabilities;
mod cas;
mod errors;
mod execution;
mod framing;
#[cfg(test)]
mod fuzz;
mod history;
mod just_serve;
mod partitions;
mod queue;
mod resource;
mod results;
mod route;
mod routes;
mod standard;

pub use standard::StandardServers;

use super::{Api, Body, Waiters};
use crate::access::Peer;
use crate::base::text::quote;
use crate::proto::code_name;
use http::{Request, Response};
use hyper::body::Incoming;
use std::sync::Arc;
use std::time::Instant;
use tonic::{Code, Status};

/// Answers a call by its route, and counts it in the metrics.
pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer, waiters: Waiters) -> Response<Body> {
    let began = Instant::now();
    let path = request.uri().path();
    let Some(route) = routes::find(path) else {
        api.metrics.count_request("unknown", code_name(Code::Unimplemented as i32), began);
        return framing::failure(Status::unimplemented(format!("buildyard has no method {}", quote(path))));
    };
    match route.serve(&api, request, &peer, waiters).await {
        Ok(response) => {
            api.metrics.count_request(route.method, code_name(Code::Ok as i32), began);
            response
        }
        Err(status) => {
            api.metrics.count_request(route.method, code_name(status.code() as i32), began);
            match status.code() {
                Code::Internal => tracing::error!(method = route.method, error = status.message(), "a call failed"),
                code => tracing::debug!(method = route.method, ?code, error = status.message(), "a call was refused"),
            }
            framing::failure(status)
        }
    }
}

/// The response that turns a call away for now, for the reason `why`.
pub fn unavailable(why: String) -> Response<Body> {
    framing::failure(Status::unavailable(why))
}

/// Runs the reading of a stream that its client may keep open for ever, and fails it when the daemon stops.
async fn until_shutdown(api: &Api, reading: impl Future<Output = Result<(), Status>>) -> Result<(), Status> {
    let outcome = api.tasks.stopping().run_until_cancelled(reading).await;
    outcome.unwrap_or_else(|| Err(Status::unavailable("the daemon is stopping")))
}
