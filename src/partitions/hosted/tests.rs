//! Tests of what depends on the clock: the expiry of events and of claims.

use super::*;
use crate::base::clock::ManualClock;
use crate::base::time::DAY;
use crate::partitions::event;
use crate::partitions::log::{BuildEventLog, IfMissing, Selection, SqlLog};
use crate::proto::databuild::{BuildRequestStatus, PartitionStatus};
use crate::storage::sql::Sqlite;

const MINUTE: Duration = Duration::from_secs(60);

struct Fixture {
    partitions: Arc<Partitions>,
    clock: ManualClock,
    _directory: tempfile::TempDir,
}

fn open(max_age: Duration) -> Fixture {
    let directory = tempfile::tempdir().unwrap();
    let clock = ManualClock::new();
    let store = Arc::new(Store::for_test(directory.path(), vec![view(max_age)], &clock));
    let leases = Arc::new(Leases::open(store.clone(), clock.clock()).unwrap());
    let partitions = Partitions::open(store, leases, directory.path().join("sql"), clock.clock());
    Fixture { partitions, clock, _directory: directory }
}

/// The one partition that the requests in these tests compete for.
fn wanted() -> Vec<String> {
    vec!["a".to_owned()]
}

fn claimant() -> Claimant {
    Claimant { request: Uuid::new_v4(), key: Uuid::new_v4() }
}

fn available(name: &str, timestamp: i64, message: &str) -> BuildEvent {
    event::stamp(Uuid::nil(), timestamp, event::of_partition(name, PartitionStatus::PartitionAvailable, "", message))
}

async fn settle(partitions: &Partitions) {
    let store = partitions.store.clone();
    blocking(move || store.settle()).await.unwrap();
}

#[tokio::test]
async fn events_outlive_the_log_and_expire_only_by_their_own_limit() {
    let Fixture { partitions, clock, _directory } = open(365 * DAY);
    let graph = Graph::default();
    let count = async || partitions.events(&graph, Query::of(Selection::All)).await.unwrap().events.len();
    partitions.append(&graph, vec![available("old", 1, &"long".repeat(5000))], None).await.unwrap();
    clock.advance(200 * DAY);
    partitions.append(&graph, vec![available("new", 2, "")], None).await.unwrap();
    settle(&partitions).await;
    assert_eq!(partitions.store.log.bounds().floor.sequence, 1);
    assert_eq!(count().await, 2);
    for left in [1, 0] {
        clock.advance(200 * DAY);
        settle(&partitions).await;
        assert_eq!(count().await, left);
    }
    assert_eq!(partitions.catalog(&graph, CatalogQuery::default()).await.unwrap().partitions.len(), 2);
    // Those two, and the floor.
    assert_eq!(partitions.store.log.dump_tables().len(), 3);
}

#[tokio::test]
async fn a_partition_is_free_only_once_its_holder_is_logged_as_failed() {
    let Fixture { partitions, clock, _directory } = open(Duration::MAX);
    let graph = Graph::default();
    let dying = claimant();
    let waiter = claimant();
    partitions.begin(&graph, dying, MINUTE).await.unwrap();
    partitions.begin(&graph, waiter, 2 * MINUTE).await.unwrap();
    assert!(partitions.claim(&graph, dying, wanted()).await.unwrap().is_empty());
    clock.advance(MINUTE - Duration::from_nanos(1));
    partitions.append(&graph, vec![available("a", 1, "")], Some(dying)).await.unwrap();
    clock.advance(Duration::from_nanos(1));
    assert!(matches!(
        partitions.append(&graph, vec![available("a", 2, "")], Some(dying)).await,
        Err(Error::Expired(_))
    ));
    while !partitions.claim(&graph, waiter, wanted()).await.unwrap().is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let state = partitions.request(&graph, dying.request, None).await.unwrap();
    assert_eq!(state.status, BuildRequestStatus::BuildRequestFailed.as_str_name());
}

#[tokio::test]
async fn a_claim_in_sql_ends_at_the_instant_of_its_expiry() {
    let clock = ManualClock::new();
    let dying = claimant();
    let waiter = claimant();
    let database = Sqlite::open(":memory:".as_ref(), clock.clock()).unwrap();
    let log: Box<dyn BuildEventLog> =
        Box::new(SqlLog::open(Box::new(database), None, IfMissing::Create).await.unwrap());
    log.begin(dying, MINUTE).await.unwrap();
    log.begin(waiter, 2 * MINUTE).await.unwrap();
    assert!(matches!(log.begin(Claimant { key: waiter.key, ..dying }, MINUTE).await, Err(Error::Busy(_))));
    for _repeated in 0..2 {
        assert!(log.claim(dying, wanted()).await.unwrap().is_empty());
    }
    clock.advance(MINUTE - Duration::from_nanos(1));
    assert_eq!(log.claim(waiter, wanted()).await.unwrap()[0].build_request_id, dying.request.to_string());
    clock.advance(Duration::from_nanos(1));
    assert!(log.claim(waiter, wanted()).await.unwrap().is_empty());
    assert!(matches!(log.renew(dying, MINUTE).await, Err(Error::Expired(_))));
    assert_eq!(log.request(dying.request, None).await.unwrap().status, "BUILD_REQUEST_FAILED");
}
