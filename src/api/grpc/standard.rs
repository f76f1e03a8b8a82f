//! gRPC's own services, health and reflection, for which we use tonic's servers.

use super::routes::ROUTES;
use crate::api::{Api, Body};
use crate::proto::DESCRIPTORS;
use crate::proto::methods::Method;
use crate::proto::methods::execution::Execute;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use tokio::sync::watch;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

/// The name under which a health checker asks about the daemon as a whole.
const WHOLE_SERVER: &str = "";

type TonicServer = BoxCloneSyncService<Request<Incoming>, Response<tonic::body::Body>, Infallible>;

#[derive(Clone, Copy)]
pub enum StandardService {
    Health,
    Reflection,
    ReflectionAlpha,
}

impl StandardService {
    pub fn name(self) -> &'static str {
        match self {
            Self::Health => "grpc.health.v1.Health",
            Self::Reflection => "grpc.reflection.v1.ServerReflection",
            Self::ReflectionAlpha => "grpc.reflection.v1alpha.ServerReflection",
        }
    }
}

/// The server of each [`StandardService`], and the means to change what the health service answers.
pub struct StandardServers {
    reporter: HealthReporter,
    health: TonicServer,
    reflection: TonicServer,
    reflection_alpha: TonicServer,
}

impl StandardServers {
    pub async fn new() -> Result<Self, tonic_reflection::server::Error> {
        let (reporter, health) = health_reporter();
        let reflection_builder = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let servers = Self {
            reporter,
            health: TonicServer::new(health),
            reflection: TonicServer::new(reflection_builder().build_v1()?),
            reflection_alpha: TonicServer::new(reflection_builder().build_v1alpha()?),
        };
        servers.report_for_all_services(ServingStatus::Serving).await;
        Ok(servers)
    }

    pub fn stall_reporter(&self, stalled: watch::Receiver<bool>) -> StallReporter {
        StallReporter { reporter: self.reporter.clone(), stalled }
    }

    pub async fn stop_serving(&self) {
        self.report_for_all_services(ServingStatus::NotServing).await;
    }

    async fn report_for_all_services(&self, status: ServingStatus) {
        let services: BTreeSet<&str> = ROUTES.iter().map(|route| route.service).collect();
        for service in services {
            self.reporter.set_service_status(service, status).await;
        }
        self.reporter.set_service_status(WHOLE_SERVER, status).await;
    }
}

/// Reports Execution as not serving while its queue is stalled. The other services stay healthy, since the cache still
/// works.
#[derive(Clone)]
pub struct StallReporter {
    reporter: HealthReporter,
    stalled: watch::Receiver<bool>,
}

impl StallReporter {
    pub async fn run(mut self) {
        while self.stalled.changed().await.is_ok() {
            let status = if *self.stalled.borrow() { ServingStatus::NotServing } else { ServingStatus::Serving };
            self.reporter.set_service_status(Execute::SERVICE, status).await;
        }
    }
}

/// Passes a request on to tonic's server for `service`.
pub async fn serve(api: &Api, service: StandardService, request: Request<Incoming>) -> Response<Body> {
    let server = match service {
        StandardService::Health => &api.standard.health,
        StandardService::Reflection => &api.standard.reflection,
        StandardService::ReflectionAlpha => &api.standard.reflection_alpha,
    };
    let Ok(response) = server.clone().oneshot(request).await;
    response.map(|body| Body::new(body.map_err(io::Error::other)))
}
