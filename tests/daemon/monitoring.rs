//! Health, reflection, metrics and logs.

use crate::support::*;
use rustix::process::Signal;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

const SERVICES: [&str; 16] = [
    "build.bazel.remote.asset.v1.Fetch",
    "build.bazel.remote.asset.v1.Push",
    "build.bazel.remote.execution.v2.ActionCache",
    "build.bazel.remote.execution.v2.Capabilities",
    "build.bazel.remote.execution.v2.ContentAddressableStorage",
    "build.bazel.remote.execution.v2.Execution",
    "buildbarn.completedactionlogger.CompletedActionLogger",
    "buildyard.v1.BuildEventLog",
    "buildyard.v1.Queue",
    "google.bytestream.ByteStream",
    "google.devtools.build.v1.PublishBuildEvent",
    "google.devtools.remoteworkers.v1test2.Bots",
    "google.longrunning.Operations",
    "justbuild.just_serve.Configuration",
    "justbuild.just_serve.SourceTree",
    "justbuild.just_serve.Target",
];

#[tokio::test]
async fn health_answers_for_the_daemon_and_each_service() {
    let daemon = Daemon::start().await;
    let mut health = HealthClient::new(daemon.client().await.channel);
    for service in SERVICES.into_iter().chain([""]) {
        let reply = health.check(HealthCheckRequest { service: service.into() }).await;
        assert_eq!(reply.expect(service).get_ref().status(), ServingStatus::Serving);
    }
    assert_refused(health.check(HealthCheckRequest { service: "no.such.Service".into() }).await, Code::NotFound);
}

#[tokio::test]
async fn a_health_watcher_hears_of_the_shutdown() {
    let daemon = Daemon::start().await;
    let mut health = HealthClient::new(daemon.client().await.channel);
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    let mut next = async || within("a health update", watch.message()).await.unwrap().unwrap().status();
    assert_eq!(next().await, ServingStatus::Serving);
    daemon.process.signal(Signal::TERM);
    assert_eq!(next().await, ServingStatus::NotServing);
}

#[tokio::test]
async fn both_versions_of_reflection_describe_every_service() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for version in ["v1", "v1alpha"] {
        let (listed, files) = (reflection::services(&client, version).await, reflection::files(&client, version).await);
        let defined: Vec<_> = (files.iter())
            .flat_map(|file| file.service.iter().map(|service| format!("{}.{}", file.package(), service.name())))
            .collect();
        let others = ["buildyard.v1.Daemon", "buildyard.v1.History", "buildyard.v1.Results", "grpc.health.v1.Health"];
        for service in SERVICES.into_iter().chain(others).map(String::from) {
            assert!(listed.contains(&service) && defined.contains(&service), "{version} lacks {service}");
        }
    }
}

#[tokio::test]
async fn lookups_are_counted_by_kind_and_outcome() {
    let daemon = Daemon::start().await;
    let (client, http) = (daemon.client().await, daemon.http());
    let (present, absent) = (Blob::random(100), Blob::random(100));
    client.put_all([&present]).await;
    client.put_result(&present, &result_with([&present])).await.unwrap();
    http.put("/kv/present", b"value").await.success();

    // A different count for each pair, so that none can be mistaken for another.
    let counts = [("action", 1, 2), ("blob", 3, 4), ("value", 5, 6)];
    for (kind, hits, misses) in counts {
        for (blob, key, times) in [(&present, "/kv/present", hits), (&absent, "/kv/absent", misses)] {
            for _ in 0..times {
                match kind {
                    "action" => drop(client.get_result(blob).await),
                    "blob" => drop(client.read(&blob.name()).await),
                    _ => drop(http.get(key).await),
                }
            }
        }
    }
    for (kind, hits, misses) in counts {
        for (outcome, field, expected) in [("hit", "hits", hits), ("miss", "misses", misses)] {
            let labels = [&*format!(r#"kind="{kind}""#), &format!(r#"outcome="{outcome}""#)];
            assert_eq!(http.metric("buildyard_cache_lookups_total", &labels).await, expected as f64, "{labels:?}");
            assert_eq!(daemon.count(&format!("{kind}_{field}")).await, expected, "{kind}_{field}");
        }
    }
}

#[tokio::test]
async fn metrics_show_the_size_and_the_requests() {
    let daemon = Daemon::start().await;
    let (client, http) = (daemon.client().await, daemon.http());
    let blob = Blob::random(2 * MIB);
    client.put(&blob).await;
    assert!(http.metric("buildyard_cache_size_bytes", &[]).await >= blob.size() as f64);

    client.put_result(&blob, &result_with([])).await.unwrap();
    client.get_result(&blob).await.unwrap();
    client.get_result(&Blob::random(10)).await.unwrap_err();
    assert_eq!(http.metric("buildyard_requests_total", &["GetActionResult"]).await, 2.0);
    let page = http.get("/metrics").await.text();
    let series =
        page.lines().filter(|line| line.starts_with("buildyard_requests_total") && line.contains("GetActionResult"));
    assert_eq!(series.filter(|line| line.ends_with(" 1")).count(), 2, "one series for each code");
}

#[tokio::test]
async fn callers_cannot_invent_metric_labels() {
    let daemon = Daemon::start().await;
    let http = daemon.http();
    http.get("/invented").await;
    http.get("/ui/invented").await;
    http.send("INVENTED", "/kv/invented", b"").await;
    http.with("content-type", "application/grpc").send("POST", "/invented.Service/Invented", b"").await;
    assert!(!http.get("/metrics").await.text().to_lowercase().contains("invented"));
}

#[tokio::test]
async fn json_logs_hold_nothing_but_json() {
    let mut daemon = Daemon::start().await;
    daemon.process.signal(Signal::TERM);
    daemon.process.wait().await;
    for line in daemon.process.log() {
        let event: serde_json::Value = serde_json::from_str(&line).expect(&line);
        assert!(event["timestamp"].is_string() && event["level"].is_string(), "{line}");
    }
}

#[tokio::test]
async fn logs_are_plain_text_by_default() {
    let home = Home::new();
    let process = Process::spawn(home.command().args(["serve", "--listen", ANY_PORT]));
    eventually("the daemon to be ready", async || process.log().iter().any(|line| line.contains("ready"))).await;
    let log = process.log().join("\n");
    assert_contains(&log, "127.0.0.1:");
    assert!(!log.starts_with('{') && !log.contains('\x1b'), "neither JSON nor colours in a pipe: {log}");
}
