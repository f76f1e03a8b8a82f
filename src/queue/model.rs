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

/// The calls that change one build.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Call {
    Lease,
    Start,
    Heartbeat,
    Succeed,
    Fail,
    Cancel,
    Reset,
}

const CALLS: [Call; 7] =
    [Call::Lease, Call::Start, Call::Heartbeat, Call::Succeed, Call::Fail, Call::Cancel, Call::Reset];

/// A cell of the state table: a call, and the state of the build that it met.
#[derive(PartialEq, Eq, Hash)]
struct Cell {
    call: Call,
    state: &'static str,
}

/// What a call is made with.
struct Arguments {
    key: i64,
    expiry: i64,
    url: String,
}

#[derive(Clone, Copy, Debug)]
struct ExpectedLease {
    key: i64,
    expiry: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct ExpectedEnding {
    result: &'static str,
    reason: &'static str,
}

const SUCCESS: ExpectedEnding = ExpectedEnding { result: "SUCCESS", reason: "" };
const FAILURE: ExpectedEnding = ExpectedEnding { result: "FAILURE", reason: "BUILD_FAILURE" };
const CANCELED: ExpectedEnding = ExpectedEnding { result: "CANCELED", reason: "CANCELED_EXPLICITLY" };
const TIMED_OUT: ExpectedEnding = ExpectedEnding { result: "CANCELED", reason: "TIMEOUT" };

/// The model of one build.
#[derive(Clone, Debug, Default)]
struct Expected {
    id: i64,
    bucket: &'static str,
    tag: String,
    created: i64,
    lease: Option<ExpectedLease>,
    is_started: bool,
    url: String,
    ending: Option<ExpectedEnding>,
    is_deleted: bool,
}

impl Expected {
    fn free(&mut self) {
        self.lease = None;
        self.is_started = false;
        self.url.clear();
    }

    fn end(&mut self, ending: ExpectedEnding) {
        self.lease = None;
        self.ending = Some(ending);
    }

    fn age(&mut self, now: i64) {
        let deadline = self.created + TIMEOUT_MS;
        if self.lease.is_some_and(|lease| lease.expiry <= now && lease.expiry < deadline) {
            self.free();
        }
        if self.ending.is_none() && now >= deadline {
            self.end(TIMED_OUT);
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

    /// The status, with a leased build told from a free one.
    fn state(&self) -> &'static str {
        if self.status() == "SCHEDULED" && self.lease.is_some() { "LEASED" } else { self.status() }
    }

    fn require_key(&self, key: i64) -> Result<(), &'static str> {
        match (self.ending, self.lease) {
            (Some(_), _) => Err("BUILD_IS_COMPLETED"),
            (_, Some(lease)) if lease.key == key => Ok(()),
            _ => Err("LEASE_EXPIRED"),
        }
    }

    /// Carries out a call, or returns the reason for which the queue must refuse it. `new_key` is the key in the reply.
    fn apply(&mut self, call: Call, arguments: Arguments, new_key: i64) -> Result<(), &'static str> {
        let Arguments { key, expiry, url } = arguments;
        if self.is_deleted {
            return Err("BUILD_NOT_FOUND");
        }
        match call {
            Call::Lease if self.state() != "SCHEDULED" => return Err("CANNOT_LEASE_BUILD"),
            Call::Lease => self.lease = Some(ExpectedLease { key: new_key, expiry }),
            Call::Start => {
                self.require_key(key)?;
                self.is_started = true;
                self.url = url;
            }
            Call::Heartbeat => {
                self.require_key(key)?;
                self.lease = Some(ExpectedLease { key, expiry });
            }
            Call::Succeed | Call::Fail => {
                let ending = if call == Call::Succeed { SUCCESS } else { FAILURE };
                if self.ending != Some(ending) {
                    self.require_key(key)?;
                }
                self.end(ending);
            }
            Call::Cancel => match self.ending {
                None => self.end(CANCELED),
                Some(CANCELED | TIMED_OUT) => {}
                Some(_) => return Err("BUILD_IS_COMPLETED"),
            },
            Call::Reset if self.ending.is_some() => return Err("BUILD_IS_COMPLETED"),
            Call::Reset => self.free(),
        }
        Ok(())
    }

    fn assert_matches(&self, build: &wire::Build) {
        let ending = self.ending.unwrap_or_default();
        assert_eq!(build.id, self.id);
        assert_eq!(build.status, self.status());
        assert_eq!(build.result, ending.result);
        assert_eq!(format!("{}{}", build.failure_reason, build.cancelation_reason), ending.reason);
        assert_eq!(build.url, self.url);
        assert_eq!(build.lease_expiration_ts, self.lease.map_or(0, |lease| lease.expiry));
    }
}

/// A queue, and the models of its builds.
struct Trial {
    queue: Arc<Queue>,
    clock: ManualClock,
    caller: Arc<Caller>,
    /// The oldest build comes first.
    builds: Vec<Expected>,
    random: TestRng,
    _folder: tempfile::TempDir,
}

fn start(store: Arc<Store>, clock: &ManualClock) -> Arc<Queue> {
    let timeout = Duration::from_millis(TIMEOUT_MS as u64);
    let options = Options { sources: Sources::default(), refresh: timeout, timeout, json_in_microseconds: false };
    Queue::open(store.clone(), Arc::new(Leases::open(store, clock.clock()).unwrap()), options, clock.clock()).unwrap()
}

impl Trial {
    fn new(seed: u8) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        let store = Arc::new(Store::for_test(folder.path(), vec![view()], &clock));
        Self {
            queue: start(store, &clock),
            clock,
            caller: Caller::new("root".into(), [Permission::Admin].into_iter().collect(), Vec::new()),
            builds: Vec::new(),
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]),
            _folder: folder,
        }
    }

    fn now(&self) -> i64 {
        self.clock.clock().now().as_millis() as i64
    }

    /// A random time span of whole tens of seconds, so that the clock often stops exactly on an expiry.
    fn span(&mut self) -> i64 {
        self.random.random_range(1..=6) * 10_000
    }

    fn tag(&mut self) -> String {
        format!("set:{}", self.random.random_range(0..3))
    }

    fn advance(&mut self, step_ms: i64) {
        self.clock.advance(Duration::from_millis(step_ms as u64));
        let now = self.now();
        for model in &mut self.builds {
            model.age(now);
        }
    }

    async fn put(&mut self) {
        let bucket = BUCKETS[self.random.random_range(0..2)];
        let tag = self.tag();
        let lease_expiration_ts = if self.random.random_bool(0.2) { Some(self.now() + self.span()) } else { None };
        let request = wire::PutRequest {
            bucket: bucket.into(),
            tags: vec![tag.clone()],
            lease_expiration_ts,
            ..Default::default()
        };
        let build = self.queue.put(&self.caller, request).await.unwrap();
        assert!(self.builds.last().is_none_or(|last| build.id < last.id));
        let lease = lease_expiration_ts.map(|expiry| ExpectedLease { key: build.lease_key, expiry });
        let model = Expected { id: build.id, bucket, tag, created: self.now(), lease, ..Default::default() };
        model.assert_matches(&build);
        self.builds.push(model);
    }

    async fn send(&self, call: Call, id: i64, arguments: &Arguments) -> Result<wire::Build, Error> {
        let Self { queue, caller, .. } = self;
        let lease_key = Some(arguments.key);
        let lease_expiration_ts = Some(arguments.expiry);
        let completion = wire::CompleteRequest { id, lease_key, ..Default::default() };
        match call {
            Call::Lease => {
                queue.lease(caller, wire::LeaseRequest { id, lease_expiration_ts, lease_duration_ms: None }).await
            }
            Call::Start => {
                let request = wire::StartRequest { id, lease_key, url: arguments.url.clone(), canary: false };
                queue.start(caller, request).await
            }
            Call::Heartbeat => {
                let request = wire::HeartbeatRequest { id, lease_key, lease_expiration_ts, lease_duration_ms: None };
                queue.heartbeat(caller, request).await
            }
            Call::Succeed => queue.succeed(caller, completion).await,
            Call::Fail => queue.fail(caller, completion).await,
            Call::Cancel => queue.cancel(caller, wire::CancelRequest { id, ..Default::default() }).await,
            Call::Reset => queue.reset(caller, wire::ResetRequest { id, lease_key: None }).await,
        }
    }

    /// Makes a random call on one of the latest builds, and compares its outcome with the model's.
    async fn call(&mut self) -> Cell {
        let index = self.builds.len() - 1 - self.random.random_range(0..self.builds.len().min(6));
        let expiry = self.now() + self.span();
        let call = CALLS[self.random.random_range(0..7_u32) as usize];
        let has_right_key = self.random.random_bool(0.8);
        let before = self.builds[index].clone();
        let key = before.lease.filter(|_| has_right_key).map_or(1, |lease| lease.key);
        let arguments = Arguments { key, expiry, url: format!("http://builds.example/{expiry}") };

        let outcome = self.send(call, before.id, &arguments).await;
        let model = &mut self.builds[index];
        let expected = model.apply(call, arguments, outcome.as_ref().map_or(0, |build| build.lease_key));
        let refusal = outcome.as_ref().err().map(|error| error.reason().unwrap());
        assert_eq!(refusal, expected.err(), "{call:?} on {before:?}");
        if let Ok(build) = outcome {
            model.assert_matches(&build);
        }
        Cell { call, state: before.state() }
    }

    async fn delete_started(&mut self) {
        let request =
            wire::DeleteManyBuildsRequest { bucket: "a".into(), status: "STARTED".into(), ..Default::default() };
        self.queue.delete_many_builds(&self.caller, request).await.unwrap();
        for model in &mut self.builds {
            model.is_deleted |= model.bucket == "a" && model.status() == "STARTED";
        }
    }

    async fn compare_peek(&self) {
        let mut request =
            wire::PeekRequest { bucket: BUCKETS.map(String::from).into(), max_builds: 3, ..Default::default() };
        let mut peeked = Vec::new();
        loop {
            let page = self.queue.peek(&self.caller, request.clone()).await.unwrap();
            peeked.extend(page.builds.iter().map(|build| build.id));
            if page.next_cursor.is_empty() {
                break;
            }
            request.start_cursor = page.next_cursor;
        }
        let free = self.builds.iter().filter(|model| !model.is_deleted && model.state() == "SCHEDULED");
        assert_eq!(peeked, free.map(|model| model.id).collect::<Vec<_>>());
    }

    async fn compare_search(&mut self) {
        let tag = self.tag();
        let status = ["", "SCHEDULED", "STARTED", "COMPLETED"][self.random.random_range(0..4)];
        let mut request = wire::SearchRequest {
            bucket: vec!["a".into()],
            tag: vec![tag.clone()],
            status: status.into(),
            max_builds: 4,
            ..Default::default()
        };
        let mut found = Vec::new();
        loop {
            let page = self.queue.search(&self.caller, request.clone()).await.unwrap();
            found.extend(page.builds);
            if page.next_cursor.is_empty() {
                break;
            }
            request.start_cursor = page.next_cursor;
        }
        let is_wanted = |model: &&Expected| {
            !model.is_deleted && model.bucket == "a" && model.tag == tag && ["", model.status()].contains(&status)
        };
        let expected: Vec<_> = self.builds.iter().rev().filter(is_wanted).collect();
        assert_eq!(found.len(), expected.len());
        for (model, build) in expected.iter().zip(&found) {
            model.assert_matches(build);
        }
    }

    /// Starts a new queue. Only what is in the store is carried over.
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
        let mut trial = Trial::new(seed);
        trial.put().await;
        for _ in 0..900 {
            match trial.random.random_range(0..100) {
                0..14 => trial.put().await,
                14..20 => {
                    let step_ms = trial.span();
                    trial.advance(step_ms);
                }
                20..27 => {
                    trial.compare_peek().await;
                    trial.compare_search().await;
                }
                27 => trial.restart().await,
                28 => trial.delete_started().await,
                _ => {
                    covered.insert(trial.call().await);
                }
            }
        }
        assert!(trial.builds.iter().any(|model| model.ending == Some(TIMED_OUT)));
        trial.queue.begin_shutdown();
    }
    assert_eq!(covered.len(), CALLS.len() * 4, "some cell of the state table was never met");
}

#[tokio::test]
async fn an_operation_id_names_its_build_for_sixty_seconds() {
    let mut trial = Trial::new(0);
    let request = wire::PutRequest { bucket: "a".into(), client_operation_id: "once".into(), ..Default::default() };
    let mut ids = Vec::new();
    for step_ms in [0, 59_999, 1, 59_999] {
        trial.advance(step_ms);
        ids.push(trial.queue.put(&trial.caller, request.clone()).await.unwrap().id);
    }
    assert!(ids[0] == ids[1] && ids[1] != ids[2] && ids[2] == ids[3], "{ids:?}");
}

#[tokio::test]
async fn a_damaged_build_is_reported_and_hides_no_other() {
    let mut trial = Trial::new(0);
    for _ in 0..12 {
        trial.put().await;
    }
    let id = trial.builds[0].id;
    trial.queue.store.log.damage_state(&[b"q", &id.to_be_bytes()[..]].concat());
    trial.builds[0].is_deleted = true;
    trial.restart().await;
    trial.compare_peek().await;
    trial.compare_search().await;
    let outcome = trial.queue.get(&trial.caller, wire::BuildRequest { id }).await;
    assert!(matches!(outcome, Err(Error::Store(log::Error::Damaged(_)))));
    assert!(trial.queue.store.warnings()[0].contains("1 row of the table Builds"));
}
