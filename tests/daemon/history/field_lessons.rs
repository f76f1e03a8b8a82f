//! Faults that users of other build caches have reported. Each test is named after the fault that it rules out.

use super::fixtures::*;
use crate::support::mock_logger::{MockLogger, Mode};
use std::os::unix::fs::MetadataExt;

#[tokio::test]
async fn build_history_fills_the_disk() {
    // Not even a logger that never comes back lifts the bound.
    let logger = MockLogger::start(Mode::Down).await;
    let daemon =
        Daemon::with_settings(&format!("[history]\nmax_size = '16MiB'\nforward_to = ['{}']", logger.url)).await;
    let (client, mut newest) = (daemon.client().await, Vec::new());
    for _ in 0..20 {
        newest = [KIB, 20 * KIB, 200 * KIB, MIB]
            .repeat(4)
            .into_iter()
            .map(|size| Build::by("priya").run().padded(size))
            .collect();
        client.log(&newest).await;
    }
    assert_eq!(daemon.history("max_size_bytes").await, 16 << 20);
    eventually("retention", async || daemon.history("size_bytes").await <= 16 << 20).await;
    let on_disk =
        || disk::files(&daemon.home.data_dir()).values().map(|file| file.blocks() as usize * 512).sum::<usize>();
    // Of about 100 MiB sent. The log also holds a reserve of up to 16 MiB, and its files go whole.
    eventually("the space to be given back", async || on_disk() <= 44 * MIB).await;
    assert!(client.execution(&newest[15].name()).await.unwrap().response == newest[15].response());
    daemon.assert_charged(320).await;
}

#[tokio::test]
async fn one_bad_result_poisons_everyone() {
    // The culprit is known even when the history no longer has its build.
    let daemon = Daemon::with_settings("[history]\nmax_age = '1ms'").await;
    let (client, culprit, victim) = (daemon.client().await, Build::by("omar"), Build::by("priya"));
    let [noticed, unnoticed, sound, bad, good] = std::array::from_fn(|_| Blob::random(10));
    client.put_all([&bad, &good]).await;
    for (build, action, output) in
        [(&culprit, &noticed, &bad), (&culprit.again(), &unnoticed, &bad), (&victim, &sound, &good)]
    {
        build.on(&client).put_result(action, &result_with([output])).await.unwrap();
    }
    eventually("retention", async || client.list("yard/username", "").await.is_empty()).await;

    let origin = daemon.json(&["origin", &noticed.id(), "--instance", YARD]).await;
    assert_eq!(origin["invocation_id"], culprit.id);
    assert_eq!(daemon.json(&["purge", "--writer", origin["user"].as_str().unwrap()]).await["results"], 2);
    let client = victim.on(&client);
    for action in [&noticed, &unnoticed] {
        assert_refused(client.get_result(action).await, Code::NotFound);
    }
    client.put_result(&noticed, &result_with([&good])).await.unwrap();

    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await.instance(YARD);
    assert_refused(client.get_result(&unnoticed).await, Code::NotFound);
    for action in [&noticed, &sound] {
        assert_eq!(client.get_result(action).await.unwrap(), result_with([&good]));
    }
}
