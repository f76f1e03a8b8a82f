//! gRPC's own services: health and reflection.

use super::ROUTES;
use super::framing::{Call, Reply};
use crate::api::{Api, Body};
use crate::proto::DESCRIPTORS;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use std::convert::Infallible;
use std::sync::Arc;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

type Service = BoxCloneSyncService<Request<Incoming>, Response<tonic::body::Body>, Infallible>;

pub struct StandardServices {
    reporter: HealthReporter,
    health: Service,
    reflection: Service,
    reflection_alpha: Service,
}

impl StandardServices {
    pub async fn new() -> Result<Self, tonic_reflection::server::Error> {
        let (reporter, health) = health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let services = Self {
            reporter,
            health: Service::new(health),
            reflection: Service::new(reflection().build_v1()?),
            reflection_alpha: Service::new(reflection().build_v1alpha()?),
        };
        services.report(ServingStatus::Serving).await;
        Ok(services)
    }

    /// Only Execution fails with its queue, since the cache still works.
    pub fn report_stalls(&self, mut stalled: tokio::sync::watch::Receiver<bool>) -> impl Future<Output = ()> + use<> {
        let reporter = self.reporter.clone();
        async move {
            while stalled.changed().await.is_ok() {
                let status = if *stalled.borrow() { ServingStatus::NotServing } else { ServingStatus::Serving };
                reporter.set_service_status("build.bazel.remote.execution.v2.Execution", status).await;
            }
        }
    }

    pub async fn stop_serving(&self) {
        self.report(ServingStatus::NotServing).await;
    }

    async fn report(&self, status: ServingStatus) {
        let services = ROUTES.chunk_by(|a, b| a.service == b.service).map(|routes| routes[0].service);
        for service in services.chain([""]).collect::<Vec<_>>() {
            self.reporter.set_service_status(service, status).await;
        }
    }
}

async fn pass(service: Service, call: Call) -> Reply {
    let Ok(response) = service.oneshot(call.into_request()).await;
    Ok(response.map(|body| Body::new(body.map_err(std::io::Error::other))))
}

pub async fn health(api: Arc<Api>, call: Call) -> Reply {
    pass(api.standard.health.clone(), call).await
}

pub async fn reflection(api: Arc<Api>, call: Call) -> Reply {
    pass(api.standard.reflection.clone(), call).await
}

pub async fn reflection_alpha(api: Arc<Api>, call: Call) -> Reply {
    pass(api.standard.reflection_alpha.clone(), call).await
}
