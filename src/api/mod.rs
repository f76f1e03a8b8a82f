//! Protocol adapters. Each parses a request into checked types, calls a domain and maps its error.

mod body;
mod grpc;
mod http;
mod metrics;
mod status;

pub use body::Body;
pub use status::About;

use crate::access::{Access, Peer};
use crate::base::memory::Memory;
use crate::cache::Cache;
use crate::execution::Executions;
use crate::history::History;
use ::http::{Request, Response, header};
use hyper::body::Incoming;
use std::sync::Arc;
use std::time::Instant;
use tokio_util::sync::CancellationToken;

/// What the routes lead to.
pub struct Domains {
    pub access: Arc<Access>,
    pub cache: Arc<Cache>,
    pub history: Arc<History>,
    pub executions: Arc<Executions>,
}

pub struct Api {
    access: Arc<Access>,
    cache: Arc<Cache>,
    history: Arc<History>,
    executions: Arc<Executions>,
    /// Ends the streams that would otherwise stay open for ever.
    stopping: CancellationToken,
    memory: Memory,
    about: About,
    started: Instant,
    metrics: metrics::Metrics,
    standard: grpc::StandardServices,
}

impl Api {
    pub async fn new(
        Domains { access, cache, history, executions }: Domains,
        memory: Memory,
        about: About,
    ) -> anyhow::Result<Self> {
        let standard = grpc::StandardServices::new().await?;
        let stopping = CancellationToken::new();
        tokio::spawn(stopping.clone().run_until_cancelled_owned(standard.report_stalls(executions.stalled())));
        Ok(Self {
            access,
            cache,
            history,
            executions,
            stopping,
            memory,
            about,
            started: Instant::now(),
            metrics: metrics::Metrics::new(),
            standard,
        })
    }

    /// gRPC and HTTP share every listener; the content type tells them apart.
    pub async fn serve(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        let content_type = request.headers().get(header::CONTENT_TYPE);
        if content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc")) {
            grpc::serve(self, request, peer).await
        } else {
            Box::pin(http::serve(self, request, peer)).await
        }
    }

    /// Tells health checkers that the daemon is going down.
    pub async fn begin_shutdown(&self) {
        self.stopping.cancel();
        self.standard.stop_serving().await;
    }
}
