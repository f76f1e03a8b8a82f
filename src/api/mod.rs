//! The protocols in which the daemon answers. A handler parses a request into checked types, calls a domain and maps
//! its error.
//!
//! [`Api::serve`] passes each request to `grpc`, to `http` or to the pages in `web`. All three admit their callers
//! through `admission.rs`, read bodies through `body.rs` and are counted in `metrics.rs`. `status.rs` gathers what the
//! daemon says of itself.

mod admission;
mod body;
mod grpc;
mod http;
mod metrics;
mod status;
mod waiters;
mod web;

pub use body::Body;
pub use status::{About, Surroundings};
pub use waiters::{Waiter, Waiters};

use crate::access::{Access, Peer};
use crate::base::background::Supervisor;
use crate::base::memory::Memory;
use crate::cache::TieredCache;
use crate::cache::assets::Assets;
use crate::cache::remote::{CHAIN_HEADER, PROBE_HEADER};
use crate::cache::upstream::{self, Role};
use crate::execution::Executions;
use crate::history::History;
use crate::insight::build_events::BuildEvents;
use crate::insight::why::Why;
use crate::insight::{self, Insight};
use crate::partitions::Partitions;
use crate::queue::Queue;
use crate::storage::log::Store;
use crate::targets::Targets;
use ::http::{HeaderValue, Request, Response};
use hyper::body::Incoming;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

/// The subsystems that the routes lead to.
pub struct Domains {
    pub access: Arc<Access>,
    pub cache: Arc<TieredCache>,
    pub history: Arc<History>,
    pub executions: Arc<Executions>,
    pub queue: Arc<Queue>,
    pub partitions: Arc<Partitions>,
    pub targets: Arc<Targets>,
    pub build_events: Arc<BuildEvents>,
    pub why: Arc<Why>,
    pub assets: Arc<Assets>,
    pub store: Arc<Store>,
}

/// Marks the requests of a listener that offers justbuild's other mode.
#[derive(Clone)]
pub struct OtherMode;

/// What every handler is given: the domains, and the state that belongs to the protocols themselves.
pub struct Api {
    domains: Domains,
    insight: Insight,
    sessions: web::Sessions,
    /// Held while a backup is made, so that there is only one at a time.
    backup_lock: Arc<tokio::sync::Mutex<()>>,
    /// Stopping these tasks also ends the streams that would otherwise stay open for ever.
    tasks: Supervisor,
    memory: Memory,
    about: About,
    started: Instant,
    metrics: metrics::Metrics,
    standard: grpc::StandardServers,
}

/// Lets a handler write `api.cache` for `api.domains.cache`.
impl Deref for Api {
    type Target = Domains;

    fn deref(&self) -> &Domains {
        &self.domains
    }
}

impl Api {
    pub async fn new(domains: Domains, memory: Memory, about: About) -> anyhow::Result<Self> {
        let standard = grpc::StandardServers::new().await?;
        let tasks = Supervisor::default();
        let reporter = standard.stall_reporter(domains.executions.stalled());
        tasks.keep_running("health", move || reporter.clone().run());
        let sources = insight::Sources {
            cache: domains.cache.local().clone(),
            history: domains.history.clone(),
            executions: domains.executions.clone(),
            queue: domains.queue.clone(),
            partitions: domains.partitions.clone(),
            build_events: domains.build_events.clone(),
            why: domains.why.clone(),
        };
        Ok(Self {
            domains,
            insight: Insight::new(sources, tasks.clone()),
            sessions: web::Sessions::default(),
            backup_lock: Arc::default(),
            tasks,
            memory,
            about,
            started: Instant::now(),
            metrics: metrics::Metrics::new(),
            standard,
        })
    }

    /// Answers one request. gRPC and HTTP share every listener; the content type tells them apart.
    pub async fn serve(self: Arc<Self>, request: Request<Incoming>, peer: Peer, waiters: Waiters) -> Response<Body> {
        let chain = request.headers().get(PROBE_HEADER).map(|role| self.upstream_chain(role.as_bytes()));
        // The boxes keep the large futures of the other protocols out of each gRPC call.
        let mut response = if admission::is_grpc(&request) {
            grpc::serve(self, request, peer, waiters).await
        } else if web::has(request.uri().path()) {
            Box::pin(web::serve(self, request, peer)).await
        } else {
            Box::pin(http::serve(self, request, peer)).await
        };
        if let Some(chain) = chain
            && let Ok(chain) = HeaderValue::try_from(chain)
        {
            response.headers_mut().insert(CHAIN_HEADER, chain);
        }
        response
    }

    /// The answer to the probe of a daemon that uses us in `role`: our id, and those of the daemons behind us.
    fn upstream_chain(&self, role: &[u8]) -> String {
        let link = if role == Role::Executor.name().as_bytes() {
            self.executions.executor.as_ref().map(|executor| &*executor.link)
        } else {
            self.cache.upstream().map(|upstream| &*upstream.link)
        };
        upstream::chain(link)
    }

    /// The answer to any request of a connection that there is no room for.
    pub fn turn_away(request: &Request<Incoming>, why: String) -> Response<Body> {
        if admission::is_grpc(request) { grpc::unavailable(why) } else { http::unavailable(why) }
    }

    fn is_stopping(&self) -> bool {
        self.tasks.stopping().is_cancelled()
    }

    /// Ends the endless streams and this module's tasks, and tells health checkers that the daemon is going down.
    pub async fn begin_shutdown(&self) {
        self.tasks.stop();
        self.standard.stop_serving().await;
    }
}
