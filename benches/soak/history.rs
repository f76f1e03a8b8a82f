//! Completed actions and build events, checked through SQL and the cost totals.

use crate::support::builds::{self, Builds, check_costs};
use crate::support::client::check;
use crate::support::logger::{PIPELINED, Workers};
use crate::support::proto::{Ignored, messages};
use crate::trial::{Trial, require};
use anyhow::Result;
use prost::Message;
use prost_types::Any;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};
use tonic::{Request, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

const PERIOD: Duration = Duration::from_millis(100);
const ACTIONS_PER_TURN: usize = 10;
const EVENTS_PER_TURN: usize = 10;
const EVENTS_PER_INVOCATION: usize = 200;

/// `sent` has the time of each action, by number.
fn audit_actions(trial: &Trial, sent: &[Instant], unacknowledged: &[usize]) -> Result<()> {
    let rows = trial.cli.sql("SELECT id FROM actions")?;
    let ids: HashSet<_> = rows.iter().filter_map(|row| row["id"].as_str()).collect();
    require(ids.len() == rows.len(), || "SQL has an action twice".into())?;
    let mut due = (0..sent.len()).filter(|number| trial.keeps(sent[*number]) && !unacknowledged.contains(number));
    due.try_for_each(|number| require(ids.contains(&*builds::uuid(number)), || format!("action {number} is lost")))
}

pub async fn completed_actions(trial: &Trial) -> Result<String> {
    let (builds, mut sent, mut unacknowledged) = (Builds::recent(), Vec::new(), Vec::new());
    let outcome = trial.through_kills(async |life| {
        audit_actions(trial, &sent, &unacknowledged)?;
        let (workers, mut pace) = (Workers::connect_some(trial.address, 1, &builds).await?, life.pace(PERIOD));
        loop {
            let outcome = workers.send(unacknowledged.clone().into_iter(), PIPELINED).await;
            unacknowledged.retain(|number| !outcome.acknowledged.contains(number));
            outcome.complete()?;
            if !pace.turn().await? {
                break;
            }
            unacknowledged.extend(sent.len()..sent.len() + ACTIONS_PER_TURN);
            sent.extend([Instant::now(); ACTIONS_PER_TURN]);
        }
        audit_actions(trial, &sent, &[])?;
        // Totals outlive retention, so they vouch for the whole run.
        let mut rows = trial.cli.cost("target")?;
        rows.retain(|row| row.key.starts_with("//src/team"));
        check_costs(&rows, sent.len())
    });
    outcome.await.map(|()| format!("{} counted once each", sent.len()))
}

messages! {
    Publish { ordered: Ordered = [message, required, tag = "4"] }
    Ordered {
        stream: StreamId = [message, required, tag = "1"],
        number: i64 = [int64, tag = "2"],
        event: Wrapped = [message, required, tag = "3"],
    }
    StreamId { build: String = [string, tag = "1"], invocation: String = [string, tag = "6"] }
    Wrapped { bazel: Any = [message, required, tag = "60"] }
    Configured { id: EventId = [message, required, tag = "1"], kind: Text = [message, required, tag = "18"] }
    EventId { label: Text = [message, required, tag = "16"] }
    Text { text: String = [string, tag = "1"] }
}

struct Invocation {
    id: String,
    began: Instant,
    acknowledged: usize,
}

impl Invocation {
    /// Each event names one target.
    fn event(&self, number: usize) -> Publish {
        let (label, kind) = (Text { text: format!("//soak:{number}") }, Text { text: "genrule rule".into() });
        let value = Configured { id: EventId { label }, kind }.encode_to_vec();
        let bazel = Any { type_url: "type.googleapis.com/build_event_stream.BuildEvent".into(), value };
        let stream = StreamId { build: self.id.clone(), invocation: self.id.clone() };
        Publish { ordered: Ordered { stream, number: number as i64 + 1, event: Wrapped { bazel } } }
    }

    async fn publish(&mut self, grpc: &mut Grpc<Channel>) -> Result<()> {
        let end = EVENTS_PER_INVOCATION.min(self.acknowledged + EVENTS_PER_TURN);
        let events: Vec<_> = (self.acknowledged..end).map(|number| self.event(number)).collect();
        let path = "/google.devtools.build.v1.PublishBuildEvent/PublishBuildToolEventStream".parse()?;
        grpc.ready().await?;
        let request = Request::new(futures_util::stream::iter(events));
        let mut acks = grpc.streaming(request, path, ProstCodec::default()).await?.into_inner();
        while let Some(Ignored {}) = acks.message().await? {
            self.acknowledged += 1;
        }
        Ok(check(self.acknowledged == end, "the acknowledgements are not as many as the events")?)
    }
}

fn audit_events(trial: &Trial, invocations: &[Invocation]) -> Result<()> {
    let rows = trial.cli.sql("SELECT invocation_id AS id, count(*) AS n FROM invocation_targets GROUP BY 1")?;
    let counts: HashMap<_, _> = rows.iter().filter_map(|row| row["id"].as_str().zip(row["n"].as_u64())).collect();
    invocations.iter().filter(|it| trial.keeps(it.began)).try_for_each(|Invocation { id, acknowledged, .. }| {
        let found = counts.get(id.as_str()).map_or(0, |&count| count as usize);
        require(found >= *acknowledged, || format!("invocation {id} has {found} of {acknowledged} events"))
    })
}

pub async fn build_events(trial: &Trial) -> Result<String> {
    let (mut invocations, mut rng) = (Vec::<Invocation>::new(), trial.rng("invocations"));
    let outcome = trial.through_kills(async |life| {
        audit_events(trial, &invocations)?;
        let channel = Channel::from_shared(format!("http://{}", trial.address))?.connect_lazy();
        let (mut grpc, mut pace) = (Grpc::new(channel), life.pace(PERIOD));
        while pace.turn().await? {
            match invocations.last_mut().filter(|last| last.acknowledged < EVENTS_PER_INVOCATION) {
                Some(last) => last.publish(&mut grpc).await?,
                None => invocations.push(Invocation { id: rng.uuid(), began: Instant::now(), acknowledged: 0 }),
            }
        }
        audit_events(trial, &invocations)
    });
    outcome.await.map(|()| format!("{} acknowledged", invocations.iter().map(|it| it.acknowledged).sum::<usize>()))
}
