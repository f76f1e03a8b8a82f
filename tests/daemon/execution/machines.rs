//! Machines that lack something. Each is made inside namespaces that only the daemon is in.

use super::fixtures::*;
use super::staging::assert_each_tree_is_exact;
use crate::support::bots::Bot;

const NO_NAMESPACES: &str = r#"echo 0 >/proc/sys/user/max_user_namespaces && exec "$@""#;

async fn yard_after(script: &'static str, keys: &str) -> Option<Yard> {
    let wrapper = ["unshare", "-rm", "sh", "-c", script, "sh"];
    if !wrapper_works(&Home::new(), &wrapper).await {
        skipped(&format!("`unshare -rm` cannot do this here: {script}"));
        return None;
    }
    Some(Yard::under(&wrapper, Home::new(), keys).await)
}

async fn status(yard: &Yard) -> String {
    yard.daemon.cli(&["status"]).await.text().to_lowercase()
}

#[tokio::test]
async fn without_user_namespaces_the_cache_works_and_only_workers_execute() {
    let Some(yard) = yard_after(NO_NAMESPACES, ALLOW_WORK).await else { return };
    let job = sh("true");
    let message = assert_refused(yard.submit(&job).await, Code::FailedPrecondition);
    for text in [message, status(&yard).await] {
        assert_contains(&text, "namespace");
        assert_contains(&text, "sandbox = false");
    }
    yard.assert_serves(&job.blob()).await;

    let bot = Bot::join(&yard, "bot", 1, &[]).await.unwrap();
    let watch = yard.start(&job).await;
    bot.update(&[bot.take(&job).await.completed(&result_with([]))]).await.unwrap();
    watch.finish().await.success();
}

#[tokio::test]
async fn without_user_namespaces_actions_can_run_unconfined() {
    let Some(yard) = yard_after(NO_NAMESPACES, "sandbox = false").await else { return };
    yard.assert_works().await;
}

#[tokio::test]
async fn where_a_new_proc_is_refused_actions_run_without_one() {
    // The kernel refuses a new one while part of the old one is covered, as container runtimes leave it.
    let Some(yard) = yard_after(r#"mount --bind /dev/null /proc/version && exec "$@""#, "").await else { return };
    assert_eq!(yard.stdout(&sh("test ! -e /proc/self; id -un")).await, "nobody\n");
    assert_contains(&status(&yard).await, "/proc");
    yard.assert_works().await;
}

#[tokio::test]
async fn where_overlays_are_refused_inputs_are_written_anew() {
    // An overlay cannot keep its changes on another overlay.
    let script = r#"mkdir -p data layers && mount -t tmpfs tmpfs layers && mkdir layers/lower layers/upper layers/work &&
        mount -t overlay -o userxattr,lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work overlay data &&
        exec "$@""#;
    let Some(yard) = yard_after(script, "").await else { return };
    assert_each_tree_is_exact(&yard, 20).await;
    assert_eq!(yard.stdout(&sh("pwd")).await, "/execroot\n");
    assert_contains(&status(&yard).await, "overlay");
}

#[tokio::test]
async fn an_action_that_fills_the_disk_is_ended_and_the_space_comes_back() {
    let script = r#"mkdir -p data && mount -t tmpfs -o size=256m tmpfs data && exec "$@""#;
    let Some(yard) = yard_after(script, "").await else { return };
    yard.assert_works().await;
    let state = yard.run(&sh(format!("head -c 300000000 /dev/zero >ballast || :; {HANG}"))).await;
    assert_contains(&state.failure(Code::ResourceExhausted), "disk");
    eventually("the cache to take writes", async || yard.update_one(item(&Blob::random(KIB))).await.is_ok()).await;
    yard.assert_works().await;
}
