//! Page sizes and tokens of ListOperations.

use super::fixtures::*;

fn sizes(pages: &[Vec<String>]) -> Vec<usize> {
    pages.iter().map(Vec::len).collect()
}

#[tokio::test]
async fn a_page_holds_fifty_by_default_and_a_hundred_at_most() {
    let daemon = Daemon::start().await;
    let (client, runs) = (daemon.client().await, Build::by("priya").runs(120));
    client.log(&runs).await;
    let order = client.pages("yard/executions", "", 100).await.concat();
    assert_eq!(sorted(&order), names(&runs));
    for (size, expected) in [(0, &[50, 50, 20][..]), (60, &[60, 60]), (101, &[100, 20]), (i32::MAX, &[100, 20])] {
        let pages = client.pages("yard/executions", "", size).await;
        assert_eq!(sizes(&pages), expected, "page_size {size}");
        assert_eq!(pages.concat(), order, "page_size {size}");
    }
    assert_refused(client.page("yard/executions", "", -1, "").await, Code::OutOfRange);
}

#[tokio::test]
async fn every_list_pages_without_gaps_repeats_or_an_empty_last_page() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let mut runs = build.runs(4);
    for user in ["ada", "bo", "omar"] {
        runs.extend([build.again().run(), Build::by("priya").run(), Build::by(user).run(), Build::by(user).run()]);
    }
    client.log(&runs).await;
    for (name, filter, count) in [
        ("yard/", "", 5),
        ("yard/username", "", 4),
        ("yard/host", "", 1),
        ("yard/correlatedInvocations", "", 10),
        ("yard/correlatedInvocations", "username=priya", 4),
        ("yard/toolInvocations", "", 13),
        ("yard/toolInvocations", &build.invocations_filter(), 4),
        ("yard/executions", "", 16),
        ("yard/executions", &build.executions_filter(), 4),
    ] {
        let mut all = client.list(name, filter).await;
        all.dedup();
        assert_eq!(all.len(), count, "{name} with {filter:?}");
        for size in [1, 2, 3] {
            let pages = client.pages(name, filter, size as i32).await;
            assert_eq!(pages.len(), count.div_ceil(size), "{name} with {filter:?} by {size}");
            assert_eq!(sorted(pages.concat()), all, "{name} with {filter:?} by {size}");
        }
    }
}

#[tokio::test]
async fn a_token_keeps_its_place_through_new_executions_and_a_restart() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let old = build.runs(20);
    client.log(&old).await;
    let (first, token) = client.page("yard/executions", "", 10, "").await.unwrap();
    client.log(&build.runs(20)).await;
    drop(client);

    let daemon = daemon.stop().await.start(Daemon::ROOMY).await;
    let (rest, token) = daemon.client().await.page("yard/executions", "", 100, &token).await.unwrap();
    assert_eq!(token, "");
    let old = names(&old);
    assert_eq!(sorted(first.iter().chain(&rest).filter(|name| old.contains(name))), old);
}

#[tokio::test]
async fn a_bad_token_is_refused() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    client.log(&[Build::by("priya").run(), Build::by("omar").run()]).await;
    let (_, of_another_list) = client.page("yard/correlatedInvocations", "", 1, "").await.unwrap();
    for name in ["yard/", "yard/username", "yard/toolInvocations", "yard/executions"] {
        for token in ["0", "nonsense", "AAAA", ":", "é", &of_another_list] {
            let outcome = client.page(name, "", 0, token).await;
            assert_eq!(code_of(outcome.clone()), Code::InvalidArgument, "{name} from {token:?}");
            assert_contains(outcome.unwrap_err().message(), "token");
        }
    }
}
