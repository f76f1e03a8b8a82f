//! A password in the correlated invocations id is never stored, logged or passed on.

use super::fixtures::*;
use crate::support::mock_logger::{MockLogger, Mode};
use base64::Engine;
use rustix::process::Signal;

const PASSWORD: &str = "open-sesame-4711";

fn holds(bytes: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(bytes).contains(text)
}

/// A well-formed id first, and then ones that a URI parser rejects or reads differently.
fn builds() -> Vec<Build> {
    let mut builds = Vec::from(
        [
            format!("ci://priya:{PASSWORD}@bench-7:8443/kiln?team=ceramics#"),
            format!("https://:{PASSWORD}@bench-7/"),
            format!("ci://priya:a:b@{PASSWORD}@bench-7#"),
            format!("ci://priya:{PASSWORD}@bench-7:99999#"),
            format!("ci://priya:{PASSWORD}@[bench#"),
            format!("ci://priya:{PASSWORD}/more@bench-7#"),
            format!("nightly ci://priya:{PASSWORD}@bench-7#"),
        ]
        .map(|prefix| Build::with_prefix(&prefix)),
    );
    builds.push(Build { uri: format!("ci://priya:{PASSWORD}@bench-7#no-uuid"), ..Build::by("") });
    builds
}

async fn start(settings: &str) -> Daemon {
    Home::new().start_with(settings, &["--log-level", "debug"]).await
}

/// Searches the log and every file. Finding the build's id shows that the search can see what is stored.
async fn assert_kept_nowhere(mut daemon: Daemon, build: &Build) {
    let invocations = daemon.sql("SELECT * FROM invocations").await.to_string();
    assert!(!invocations.contains(PASSWORD), "{invocations}");
    daemon.process.signal(Signal::TERM);
    daemon.process.wait().await;
    let header = base64::prelude::BASE64_STANDARD_NO_PAD.encode(build.metadata().encode_to_vec());
    for line in daemon.process.log() {
        assert!(!line.contains(PASSWORD) && !line.contains(&header), "{line}");
    }
    let mut found_the_build = false;
    for path in disk::files(&daemon.home.data_dir()).into_keys() {
        let contents = std::fs::read(&path).unwrap();
        assert!(!holds(&contents, PASSWORD), "it is in {}", path.display());
        found_the_build |= holds(&contents, &build.id);
    }
    assert!(found_the_build);
}

#[tokio::test]
async fn not_from_a_header() {
    let (daemon, builds) = (start("").await, builds());
    let client = daemon.client().await;
    for build in &builds {
        build.call(&client).await;
        build.on(&client).put_result(&Blob::random(10), &result_with([])).await.unwrap();
        build.on(&client).read("nonsense").await.unwrap_err();
    }
    assert!(client.list("yard/correlatedInvocations", "username=priya").await.contains(&builds[0].correlated));
    drop(client);
    assert_kept_nowhere(daemon, &builds[0]).await;
}

#[tokio::test]
async fn not_from_a_filter() {
    let (daemon, builds) = (start("").await, builds());
    let client = daemon.client().await;
    builds[0].call(&client).await;
    for build in &builds {
        for key in ["correlatedInvocationsId=", "misspelt=", ""] {
            let _ = client.page("yard/toolInvocations", &format!("{key}{}", build.uri), 0, "").await;
        }
    }
    drop(client);
    assert_kept_nowhere(daemon, &builds[0]).await;
}

#[tokio::test]
async fn not_from_a_completed_action() {
    let logger = MockLogger::start(Mode::Up).await;
    let (daemon, builds) = (start(&format!("[history]\nforward_to = ['{}']", logger.url)).await, builds());
    let client = daemon.client().await;
    let mut runs: Vec<_> = builds.iter().map(Build::run).collect();
    let mut cut = any(REQUEST_METADATA, &builds[0].metadata());
    cut.value.pop();
    runs.push(Run { others: vec![cut], metadata: None, ..builds[0].run() });
    runs.push(Run { others: vec![any(REQUEST_METADATA, &builds[0].metadata())], ..builds[0].run() });
    runs.push(builds[0].run().padded(MIB));
    let (unusable, whole) = (LogStream::open(&client), builds[0].run().record().encode_to_vec());
    unusable.send_bytes(whole[..whole.len() - 1].to_vec());
    assert_eq!(unusable.close().await.unwrap(), 1);
    client.log(&runs).await;
    for (i, run) in runs.iter().enumerate() {
        let execution = client.execution(&run.name()).await.unwrap();
        let bytes = [execution.response.encode_to_vec(), execution.metadata.encode_to_vec()].concat();
        assert!(!holds(&bytes, PASSWORD), "it is in execution {i}");
        assert!(i > 0 || holds(&bytes, "ci://priya@bench-7:8443/kiln?team=ceramics#"), "the rest of the id is kept");
    }
    for record in logger.take_through(&runs.last().unwrap().record()).await {
        assert!(!holds(&record.encode_to_vec(), PASSWORD), "it was forwarded");
    }
    drop(client);
    assert_kept_nowhere(daemon, &builds[0]).await;
}

#[tokio::test]
async fn not_from_a_stored_result() {
    let (daemon, builds) = (start("").await, builds());
    let (client, http) = (daemon.client().await, daemon.http());
    for build in &builds {
        let [over_grpc, over_http] = [build.run(), build.run()];
        client.put_result(&over_grpc.action, &over_grpc.result()).await.unwrap();
        http.put(&over_http.action.ac_path(), &over_http.result().encode_to_vec()).await.success();
        for run in [over_grpc, over_http] {
            let result = client.get_result(&run.action).await.unwrap().encode_to_vec();
            assert!(!holds(&result, PASSWORD) && holds(&result, &build.id), "{}", build.uri);
        }
    }
    drop(client);
    assert_kept_nowhere(daemon, &builds[0]).await;
}
