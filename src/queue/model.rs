//! The queue against a plain model of its state table, through seeded calls, steps of the clock and restarts.

use super::*;
use crate::access::Permission;
use crate::base::clock::ManualClock;
use crate::proto::buildyard as wire;
use proptest::prelude::{
    RngExt,
    prop::test_runner::{RngAlgorithm, TestRng},
};

const TIMEOUT_MS: i64 = 600_000;
const BUCKETS: [&str; 2] = ["a", "b"];

#[derive(Clone, Debug, Default)]
struct Expected {
    id: i64,
    bucket: &'static str,
    tag: String,
    created: i64,
    /// Its key and its expiry.
    lease: Option<(i64, i64)>,
    is_started: bool,
    url: String,
    /// The result with its reason.
    ending: Option<(&'static str, &'static str)>,
    is_deleted: bool,
}

impl Expected {
    fn free(&mut self) {
        (self.lease, self.is_started, self.url) = (None, false, String::new());
    }

    fn end(&mut self, ending: (&'static str, &'static str)) {
        (self.lease, self.ending) = (None, Some(ending));
    }

    fn age(&mut self, now: i64) {
        let deadline = self.created + TIMEOUT_MS;
        if self.lease.is_some_and(|(_, expiry)| expiry <= now && expiry < deadline) {
            self.free();
        }
        if self.ending.is_none() && now >= deadline {
            self.end(("CANCELED", "TIMEOUT"));
        }
    }

    fn status(&self) -> &'static str {
        if self.ending.is_some() {
            "COMPLETED"
        } else if self.is_started {
            "STARTED"
        } else {
            "SCHEDULED"
        }
    }

    fn require_key(&self, key: i64) -> Result<(), &'static str> {
        match (self.ending, self.lease) {
            (Some(_), _) => Err("BUILD_IS_COMPLETED"),
            (_, Some((held, _))) if held == key => Ok(()),
            _ => Err("LEASE_EXPIRED"),
        }
    }

    fn assert_matches(&self, build: &wire::Build) {
        let reason = format!("{}{}", build.failure_reason, build.cancelation_reason);
        assert_eq!(
            (build.id, &*build.status, (&*build.result, &*reason), &build.url, build.lease_expiration_ts),
            (
                self.id,
                self.status(),
                self.ending.unwrap_or_default(),
                &self.url,
                self.lease.map_or(0, |(_, expiry)| expiry)
            )
        );
    }
}

struct Trial {
    queue: Arc<Queue>,
    clock: ManualClock,
    caller: Arc<Caller>,
    /// Oldest first.
    builds: Vec<Expected>,
    random: TestRng,
}

fn start(store: Arc<Store>, clock: &ManualClock) -> Arc<Queue> {
    let timeout = Duration::from_millis(TIMEOUT_MS as u64);
    let options = Options { sources: Sources::default(), refresh: timeout, timeout, json_in_microseconds: false };
    Queue::open(store.clone(), Arc::new(Leases::open(store, clock.clock()).unwrap()), options, clock.clock()).unwrap()
}

impl Trial {
    fn now(&self) -> i64 {
        self.clock.clock().now().as_millis() as i64
    }

    /// Whole tens of seconds, so that the clock often stops exactly on an expiry.
    fn span(&mut self) -> i64 {
        self.random.random_range(1..=6) * 10_000
    }

    async fn put(&mut self) {
        let (bucket, tag) =
            (BUCKETS[self.random.random_range(0..2)], format!("set:{}", self.random.random_range(0..3)));
        let lease_expiration_ts = self.random.random_bool(0.2).then(|| self.now() + self.span());
        let request = wire::PutRequest {
            bucket: bucket.into(),
            tags: vec![tag.clone()],
            lease_expiration_ts,
            ..Default::default()
        };
        let build = self.queue.put(&self.caller, request).await.unwrap();
        assert!(self.builds.last().is_none_or(|last| build.id < last.id));
        let lease = lease_expiration_ts.map(|expiry| (build.lease_key, expiry));
        self.builds
            .push_mut(Expected { id: build.id, bucket, tag, created: self.now(), lease, ..Default::default() })
            .assert_matches(&build);
    }

    /// Returns the call, the state that it met and its outcome.
    async fn call(&mut self) -> (u32, &'static str, bool) {
        let (place, expiry) =
            (self.builds.len() - 1 - self.random.random_range(0..self.builds.len().min(6)), self.now() + self.span());
        let (call, is_right) = (self.random.random_range(0..7), self.random.random_bool(0.8));
        let (queue, caller, model) = (&self.queue, &self.caller, &mut self.builds[place]);
        let (id, key) = (model.id, model.lease.filter(|_| is_right).map_or(1, |(key, _)| key));
        let (lease_key, lease_expiration_ts, url) =
            (Some(key), Some(expiry), format!("http://builds.example/{expiry}"));
        let state = if model.status() == "SCHEDULED" && model.lease.is_some() { "LEASED" } else { model.status() };
        let mut next = model.clone();
        let (outcome, expected) = match call {
            0 => {
                let outcome =
                    queue.lease(caller, wire::LeaseRequest { id, lease_expiration_ts, lease_duration_ms: None }).await;
                next.lease = Some((outcome.as_ref().map_or(0, |build| build.lease_key), expiry));
                (outcome, if state == "SCHEDULED" { Ok(()) } else { Err("CANNOT_LEASE_BUILD") })
            }
            1 => {
                (next.is_started, next.url) = (true, url.clone());
                (
                    queue.start(caller, wire::StartRequest { id, lease_key, url, canary: false }).await,
                    model.require_key(key),
                )
            }
            2 => {
                next.lease = Some((key, expiry));
                let request = wire::HeartbeatRequest { id, lease_key, lease_expiration_ts, lease_duration_ms: None };
                (queue.heartbeat(caller, request).await, model.require_key(key))
            }
            3 | 4 => {
                let request = wire::CompleteRequest { id, lease_key, ..Default::default() };
                next.end(if call == 3 { ("SUCCESS", "") } else { ("FAILURE", "BUILD_FAILURE") });
                let outcome =
                    if call == 3 { queue.succeed(caller, request).await } else { queue.fail(caller, request).await };
                (outcome, if next.ending == model.ending { Ok(()) } else { model.require_key(key) })
            }
            5 => {
                next.end(model.ending.unwrap_or(("CANCELED", "CANCELED_EXPLICITLY")));
                let expected =
                    if matches!(next.ending, Some(("CANCELED", _))) { Ok(()) } else { Err("BUILD_IS_COMPLETED") };
                (queue.cancel(caller, wire::CancelRequest { id, ..Default::default() }).await, expected)
            }
            _ => {
                next.free();
                (
                    queue.reset(caller, wire::ResetRequest { id, lease_key: None }).await,
                    model.ending.map_or(Ok(()), |_| Err("BUILD_IS_COMPLETED")),
                )
            }
        };
        let expected = if model.is_deleted { Err("BUILD_NOT_FOUND") } else { expected };
        assert_eq!(
            outcome.as_ref().map(drop).map_err(|error| error.reason().unwrap()),
            expected,
            "call {call} on {model:?}"
        );
        if let Ok(build) = outcome {
            next.assert_matches(&build);
            *model = next;
        }
        (call, state, expected.is_ok())
    }

    async fn delete_started(&mut self) {
        let request =
            wire::DeleteManyBuildsRequest { bucket: "a".into(), status: "STARTED".into(), ..Default::default() };
        self.queue.delete_many_builds(&self.caller, request).await.unwrap();
        self.builds.iter_mut().for_each(|it| it.is_deleted |= it.bucket == "a" && it.status() == "STARTED");
    }

    async fn compare_lists(&mut self) {
        let (mut peeked, mut found, tag) = (Vec::new(), Vec::new(), format!("set:{}", self.random.random_range(0..3)));
        let mut peek =
            wire::PeekRequest { bucket: BUCKETS.map(String::from).into(), max_builds: 3, ..Default::default() };
        while {
            let page = self.queue.peek(&self.caller, peek.clone()).await.unwrap();
            peeked.extend(page.builds.iter().map(|build| build.id));
            peek.start_cursor = page.next_cursor;
            !peek.start_cursor.is_empty()
        } {}
        let existing = || self.builds.iter().filter(|it| !it.is_deleted);
        assert_eq!(
            peeked,
            existing().filter(|it| it.ending.is_none() && it.lease.is_none()).map(|it| it.id).collect::<Vec<_>>()
        );

        let status = ["", "SCHEDULED", "STARTED", "COMPLETED"][self.random.random_range(0..4)];
        let mut search = wire::SearchRequest {
            bucket: vec!["a".into()],
            tag: vec![tag.clone()],
            status: status.into(),
            max_builds: 4,
            ..Default::default()
        };
        while {
            let page = self.queue.search(&self.caller, search.clone()).await.unwrap();
            found.extend(page.builds);
            search.start_cursor = page.next_cursor;
            !search.start_cursor.is_empty()
        } {}
        let expected: Vec<_> = existing()
            .rev()
            .filter(|it| it.bucket == "a" && it.tag == tag && ["", it.status()].contains(&status))
            .collect();
        assert_eq!(found.len(), expected.len());
        expected.iter().zip(&found).for_each(|(model, build)| model.assert_matches(build));
    }

    /// Only what is in the store is carried over.
    async fn restart(&mut self) {
        self.queue.begin_shutdown();
        for stripe in &self.queue.stripes {
            drop(stripe.lock.lock().await);
        }
        self.queue.store.barrier().outcome().await.unwrap();
        self.queue = start(self.queue.store.clone(), &self.clock);
    }
}

#[tokio::test]
async fn the_queue_follows_its_model() {
    let mut covered = HashSet::new();
    for seed in 0..3 {
        let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        let store = Arc::new(Store::for_test(folder.path(), vec![view()], &clock));
        let caller = Caller::new("root".into(), [Permission::Admin].into_iter().collect(), Vec::new());
        let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
        let mut trial = Trial { queue: start(store, &clock), clock, caller, builds: Vec::new(), random };
        trial.put().await;
        for _ in 0..900 {
            match trial.random.random_range(0..100) {
                0..14 => trial.put().await,
                14..20 => {
                    let step = trial.span();
                    trial.clock.advance(Duration::from_millis(step as u64));
                    let now = trial.now();
                    trial.builds.iter_mut().for_each(|model| model.age(now));
                }
                20..27 => trial.compare_lists().await,
                27 => trial.restart().await,
                28 => trial.delete_started().await,
                _ => _ = covered.insert(trial.call().await),
            }
        }
        assert!(trial.builds.iter().any(|it| it.ending == Some(("CANCELED", "TIMEOUT"))));
        trial.queue.begin_shutdown();
    }
    let cells: HashSet<_> = covered.iter().map(|(call, state, _)| (call, state)).collect();
    assert_eq!(cells.len(), 7 * 4, "some cell of the state table was never met");
}

#[tokio::test]
async fn an_operation_id_names_its_build_for_sixty_seconds() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let queue = start(Arc::new(Store::for_test(folder.path(), vec![view()], &clock)), &clock);
    let caller = Caller::new("root".into(), [Permission::Admin].into_iter().collect(), Vec::new());
    let request = wire::PutRequest { bucket: "a".into(), client_operation_id: "once".into(), ..Default::default() };
    let mut ids = Vec::new();
    for step_ms in [0, 59_999, 1, 59_999] {
        clock.advance(Duration::from_millis(step_ms));
        ids.push(queue.put(&caller, request.clone()).await.unwrap().id);
    }
    assert!(ids[0] == ids[1] && ids[1] != ids[2] && ids[2] == ids[3], "{ids:?}");
}
