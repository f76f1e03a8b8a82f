//! When a link is in use, against a server that the test plays, in paused time.

use super::instance;
use crate::base::background::detach;
use crate::cache::Instance;
use crate::cache::remote::Error;
use crate::cache::upstream::link::{Link, Probe, Role, chain};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Long enough for any pause between probes to end.
const A_WHILE: Duration = Duration::from_secs(20);

/// How the server answers probes.
#[derive(Clone)]
enum Answer {
    Chain(String),
    Unreachable,
    Denied,
    Silence,
}

const HEALTHY: Answer = Answer::Chain(String::new());

struct FakeServer {
    answer: Mutex<Answer>,
    /// The instance that each probe has asked for.
    probes: Mutex<Vec<Instance>>,
}

impl Probe for FakeServer {
    async fn probe(&self, instance: &Instance, _: Role) -> Result<String, Error> {
        self.probes.lock().push(instance.clone());
        let answer = self.answer.lock().clone();
        match answer {
            Answer::Chain(chain) => Ok(chain),
            Answer::Unreachable => Err(Error::Down("no route".into())),
            Answer::Denied => Err(Error::Denied("HTTP 401")),
            Answer::Silence => std::future::pending().await,
        }
    }
}

fn start(answer: Answer) -> Arc<Link<FakeServer>> {
    let server = FakeServer { answer: answer.into(), probes: Mutex::default() };
    let link = Link::new(server, Role::Cache, "grpc://far".into(), "they are from a file".into(), TIMEOUT);
    detach(link.clone().keep_probing());
    link
}

async fn is_up(link: &Link<FakeServer>) -> bool {
    link.is_up(&Instance::default()).await
}

/// Has a call fail, and returns for how many milliseconds the upstream is then left alone.
async fn pause_after_failed_call(link: &Link<FakeServer>) -> u128 {
    let began = Instant::now();
    link.note_error(&Error::Down("reset".into()));
    link.until_up(&Instance::default()).await;
    began.elapsed().as_millis()
}

/// This daemon's id, as it tells it when it has no upstream.
fn own_id() -> String {
    chain::<FakeServer>(None)
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_for_the_first_probe_and_for_no_later_one() {
    let link = start(Answer::Silence);
    assert_eq!(link.warning(), None);
    let began = Instant::now();
    assert!(!is_up(&link).await);
    assert_eq!(began.elapsed(), 2 * TIMEOUT);
    assert_eq!(link.problem().unwrap(), "it is slow: there was no answer in 1s, which is the setting upstream.timeout");

    sleep(TIMEOUT).await;
    assert_eq!(link.remote.probes.lock().len(), 2);
    let began = Instant::now();
    assert!(!is_up(&link).await);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn probes_alone_take_an_upstream_out_of_use_and_back() {
    let link = start(HEALTHY);
    assert!(is_up(&link).await);
    *link.remote.answer.lock() = Answer::Unreachable;
    sleep(Duration::from_millis(2001)).await;
    assert!(!is_up(&link).await);
    assert_eq!(link.warning().unwrap(), "the upstream cache grpc://far is not in use: no route");

    sleep(A_WHILE).await;
    *link.remote.answer.lock() = HEALTHY;
    sleep(Duration::from_millis(501)).await;
    assert!(is_up(&link).await);
    assert_eq!(link.warning(), None);
}

#[tokio::test(start_paused = true)]
async fn refused_credentials_are_shown_with_their_source() {
    let link = start(Answer::Denied);
    assert!(!is_up(&link).await);
    assert_eq!(link.problem().unwrap(), "it refuses our credentials (HTTP 401); they are from a file");
}

#[tokio::test(start_paused = true)]
async fn only_a_failure_that_concerns_all_calls_takes_an_upstream_out_of_use() {
    for (error, stays_in_use) in [
        (Error::Refused("too large".into()), true),
        (Error::Full("no room".into()), true),
        (Error::Down("reset".into()), false),
        (Error::Denied("HTTP 403"), false),
    ] {
        let link = start(HEALTHY);
        assert!(is_up(&link).await);
        link.note_error(&error);
        assert_eq!(is_up(&link).await, stays_in_use, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_answer_takes_an_upstream_out_of_use_and_the_first_reason_stays() {
    let link = start(HEALTHY);
    assert!(is_up(&link).await);
    link.note_slowness();
    link.note_error(&Error::Down("reset".into()));
    assert!(link.problem().unwrap().starts_with("it is slow"));
}

#[tokio::test(start_paused = true)]
async fn an_upstream_that_answers_only_probes_is_left_alone_for_longer_each_time() {
    let link = start(HEALTHY);
    assert!(is_up(&link).await);
    for expected in [500, 1000, 2000, 4000, 8000, 8000] {
        assert_eq!(pause_after_failed_call(&link).await, expected);
    }
    sleep(A_WHILE).await;
    assert_eq!(pause_after_failed_call(&link).await, 250);
}

#[tokio::test(start_paused = true)]
async fn probes_ask_for_the_instance_that_a_client_used_last() {
    let link = start(HEALTHY);
    assert!(link.is_up(&instance("first")).await);
    assert!(link.is_up(&instance("second")).await);
    sleep(A_WHILE).await;
    assert_eq!(link.remote.probes.lock().last(), Some(&instance("second")));
}

#[tokio::test(start_paused = true)]
async fn a_chain_that_leads_back_here_is_a_loop_until_it_is_broken() {
    let near = "a".repeat(32);
    let far = "b".repeat(32);
    let link = start(Answer::Chain(format!("{near},{},{far}", own_id())));
    assert!(!is_up(&link).await);
    assert_eq!(link.problem().unwrap(), "its own upstreams lead back to this daemon, which is a loop");
    // The others in the loop must find themselves in our answer, and must not get an id twice.
    assert_eq!(chain(Some(&link)), format!("{},{near}", own_id()));

    *link.remote.answer.lock() = Answer::Chain(format!("{near},{far}"));
    sleep(A_WHILE).await;
    assert!(is_up(&link).await);
    assert_eq!(chain(Some(&link)), format!("{},{near},{far}", own_id()));
}

#[tokio::test(start_paused = true)]
async fn a_chain_is_passed_on_without_what_is_no_id_and_not_at_any_length() {
    let ids: Vec<_> = (0..20).map(|number| format!("{number:032}")).collect();
    let link = start(Answer::Chain(format!(",proxy,{}", ids.join(","))));
    assert!(is_up(&link).await);
    assert_eq!(chain(Some(&link)), format!("{},{}", own_id(), ids[..16].join(",")));
}
