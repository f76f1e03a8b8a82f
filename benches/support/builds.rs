//! The completed actions of an imagined team's builds. Each follows from its number, so none need be remembered.

use super::cli::CostRow;
use super::data::{Rng, SMALL_MAX};
use super::proto::*;
use anyhow::{Result, ensure};
use prost::Message;
use prost_types::{Any, Timestamp};
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

const TARGETS: usize = 10_000;
/// The numbers of users, of their hosts, and of workers.
const PEOPLE: usize = 50;
const ACTIONS_PER_INVOCATION: usize = 500;
const INVOCATIONS_PER_BUILD: usize = 2;
/// The actions of this many invocations arrive mixed.
const CONCURRENT_INVOCATIONS: usize = 8;
const MNEMONICS: [&str; 6] = ["CppCompile", "CppLink", "Genrule", "GoCompilePkg", "Javac", "TestRunner"];
const CURRENCY: &str = "EUR";
const PRICES_PER_SECOND: [(&str, f64); 2] = [("compute", 4e-5), ("memory", 1e-5)];
const SHA256: i32 = 1;

/// What decides an action's place in the totals.
struct Outline {
    target: usize,
    duration: Duration,
    rng: Rng,
}

impl Outline {
    fn of(number: usize) -> Self {
        let mut rng = Rng::new("completed", number);
        Self { target: rng.below(TARGETS), duration: Duration::from_micros(200_000 + rng.next() % 20_000_000), rng }
    }

    fn label(&self) -> String {
        format!("//src/team{}/pkg{}:target{}", self.target / 500, self.target / 10, self.target)
    }
}

fn any(name: &str, message: &impl Message) -> Any {
    Any { type_url: format!("type.googleapis.com/{name}"), value: message.encode_to_vec() }
}

fn digest(rng: &mut Rng) -> Digest {
    Digest { hash: rng.hash().into(), size: rng.small_size(SMALL_MAX) as i64 }
}

pub fn uuid(number: usize) -> String {
    Rng::new("uuid", number).uuid()
}

/// Whether an action has so many outputs that its record exceeds 4 KiB.
pub fn is_large(number: usize) -> bool {
    number % 100 == 7
}

pub fn invocation_of(number: usize) -> usize {
    let wave = number / (ACTIONS_PER_INVOCATION * CONCURRENT_INVOCATIONS);
    wave * CONCURRENT_INVOCATIONS + number % CONCURRENT_INVOCATIONS
}

/// Where an invocation stands in the hierarchy.
pub struct Invocation {
    pub id: String,
    pub correlated_id: String,
    pub user: String,
    pub host: String,
}

impl Invocation {
    pub fn new(invocation: usize) -> Self {
        let build = invocation / INVOCATIONS_PER_BUILD;
        Self {
            id: Rng::new("invocation", invocation).uuid(),
            correlated_id: Rng::new("correlated", build).uuid(),
            user: format!("user{}", build % PEOPLE),
            host: format!("desk{}.example", (build + build / PEOPLE) % PEOPLE),
        }
    }
}

fn auxiliary_metadata(number: usize, action: &Digest, outline: &mut Outline) -> Vec<Any> {
    let Invocation { id, correlated_id, user, host } = Invocation::new(invocation_of(number));
    let request = RequestMetadata {
        tool: Some(Pair { name: "bazel".into(), value: "7.7.1".into() }),
        action_id: action.hex(),
        tool_invocation_id: id,
        correlated_invocations_id: format!("ci://{user}@{host}/main#{correlated_id}"),
        action_mnemonic: MNEMONICS[outline.target % MNEMONICS.len()].into(),
        target_id: outline.label(),
        configuration_id: Rng::new("configuration", outline.target % 3).hash(),
    };
    let Outline { duration, rng, .. } = outline;
    let posix = PosixResourceUsage {
        user_time: (*duration / 2).try_into().expect("it is short"),
        system_time: (*duration / 10).try_into().expect("it is short"),
        maximum_resident_set_size: (rng.below(1 << 20) << 10) as i64,
        page_reclaims: rng.below(100_000) as i64,
        block_output_operations: rng.below(10_000) as i64,
        voluntary_context_switches: rng.below(1000) as i64,
    };
    let files = FilePoolResourceUsage { files_created: 3, writes_size_bytes: rng.next() % (1 << 24) };
    let expenses = PRICES_PER_SECOND.map(|(category, price)| {
        (category.into(), Expense { currency: CURRENCY.into(), cost: price * duration.as_secs_f64() })
    });
    vec![
        any("build.bazel.remote.execution.v2.RequestMetadata", &request),
        any("buildbarn.resourceusage.POSIXResourceUsage", &posix),
        any("buildbarn.resourceusage.FilePoolResourceUsage", &files),
        any("buildbarn.resourceusage.MonetaryResourceUsage", &MonetaryResourceUsage { expenses: expenses.into() }),
    ]
}

/// When the actions ran.
pub struct Builds {
    start: SystemTime,
    gap: Duration,
}

impl Builds {
    /// The first `count` actions are spread evenly over the `span` that ends now.
    pub fn over(span: Duration, count: usize) -> Self {
        Self { start: SystemTime::now() - span, gap: span / count as u32 }
    }

    /// All within the last hour, up to a count that no run reaches.
    pub fn recent() -> Self {
        Self::over(Duration::from_hours(1), 100_000_000)
    }

    pub fn action(&self, number: usize) -> CompletedAction {
        let mut outline = Outline::of(number);
        let action = digest(&mut outline.rng);
        let (completed, duration) = (self.start + self.gap * number as u32, outline.duration);
        let before_end = |part: f64| Timestamp::from(completed - duration.mul_f64(part));
        let metadata = ExecutedActionMetadata {
            worker: format!(r#"{{"hostname":"worker{}","thread":"{}"}}"#, outline.rng.below(PEOPLE), number % 4),
            queued: before_end(1.1),
            worker_start: before_end(1.0),
            input_fetch_start: before_end(0.99),
            input_fetch_completed: before_end(0.9),
            execution_start: before_end(0.9),
            execution_completed: before_end(0.05),
            output_upload_start: before_end(0.05),
            output_upload_completed: before_end(0.0),
            worker_completed: before_end(0.0),
            auxiliary: auxiliary_metadata(number, &action, &mut outline),
        };
        let outputs = if is_large(number) { 40 + outline.rng.below(200) } else { 2 };
        let output = |n| OutputFile {
            name: format!("bazel-out/k8-fastbuild/bin/src/pkg{}/_objs/unit{}_{n}.o", outline.target / 10, number % 100),
            digest: digest(&mut outline.rng),
        };
        let response = ExecuteResponse {
            result: ExecutedResult { output_files: (0..outputs).map(output).collect(), metadata },
            message: format!("Action details (cached result): https://browser.example/blobs/sha256/action/{action}/"),
        };
        let historical = HistoricalExecuteResponse { action, response };
        CompletedAction { historical, uuid: uuid(number), digest_function: SHA256 }
    }
}

/// Checks that the rows of `cost --by target` count each of the first `count` actions exactly once.
pub fn check_costs(rows: &[CostRow], count: usize) -> Result<()> {
    let counted: usize = rows.iter().map(|row| row.actions).sum();
    ensure!(counted == count, "cost counts {counted} actions, and {count} were logged");
    let price: f64 = PRICES_PER_SECOND.iter().map(|(_, price)| price).sum();
    let mut expected = HashMap::<_, (usize, f64)>::new();
    for outline in (0..count).map(Outline::of) {
        let (actions, cost) = expected.entry(outline.label()).or_default();
        *actions += 1;
        *cost += price * outline.duration.as_secs_f64();
    }
    for CostRow { key, currency, cost, actions } in rows {
        let (due_actions, due_cost) = expected.remove(key).unwrap_or_default();
        ensure!(
            *actions == due_actions && currency == CURRENCY && (cost - due_cost).abs() <= due_cost * 1e-6,
            "{key} has {actions} actions for {cost} {currency}, not {due_actions} for {due_cost} {CURRENCY}"
        );
    }
    Ok(())
}
