//! The Remote Workers API, from a bot's side. The messages are written by hand from Google's definitions.

use super::buildbarn::any;
use super::job::Job;
use super::{Client, Code, Message, Status, re, unpack, within};
use bazel_remote_apis::google::protobuf::{Any, Timestamp};
use bazel_remote_apis::google::rpc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[allow(clippy::enum_variant_names, reason = "they are checked against the daemon's names")]
pub enum BotStatus {
    BotStatusUnspecified = 0,
    Ok = 1,
    Unhealthy = 2,
    HostRebooting = 3,
    BotTerminating = 4,
    Initializing = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[allow(clippy::enum_variant_names)]
pub enum LeaseState {
    LeaseStateUnspecified = 0,
    Pending = 1,
    Active = 2,
    Completed = 4,
    Cancelled = 5,
}

#[derive(Clone, PartialEq, Message)]
pub struct BotSession {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub bot_id: String,
    #[prost(enumeration = "BotStatus", tag = "3")]
    pub status: i32,
    #[prost(message, optional, tag = "4")]
    pub worker: Option<Worker>,
    #[prost(message, repeated, tag = "5")]
    pub leases: Vec<Lease>,
    #[prost(message, optional, tag = "6")]
    pub expire_time: Option<Timestamp>,
    #[prost(string, tag = "7")]
    pub version: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Lease {
    #[prost(enumeration = "LeaseState", tag = "2")]
    pub state: i32,
    #[prost(message, optional, tag = "3")]
    pub status: Option<rpc::Status>,
    #[prost(message, optional, tag = "4")]
    pub requirements: Option<Worker>,
    #[prost(message, optional, tag = "5")]
    pub expire_time: Option<Timestamp>,
    #[prost(string, tag = "7")]
    pub id: String,
    #[prost(message, optional, tag = "8")]
    pub payload: Option<Any>,
    #[prost(message, optional, tag = "9")]
    pub result: Option<Any>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Worker {
    #[prost(message, repeated, tag = "1")]
    pub devices: Vec<Device>,
    #[prost(message, repeated, tag = "2")]
    pub properties: Vec<Property>,
    #[prost(message, repeated, tag = "3")]
    pub configs: Vec<Config>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Device {
    #[prost(string, tag = "1")]
    pub handle: String,
    #[prost(message, repeated, tag = "2")]
    pub properties: Vec<Property>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Property {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Config {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct CreateBotSessionRequest {
    #[prost(string, tag = "1")]
    pub parent: String,
    #[prost(message, optional, tag = "2")]
    pub bot_session: Option<BotSession>,
}

#[derive(Clone, PartialEq, Message)]
pub struct UpdateBotSessionRequest {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, optional, tag = "2")]
    pub bot_session: Option<BotSession>,
    #[prost(message, optional, tag = "3")]
    pub update_mask: Option<prost_types::FieldMask>,
}

impl Lease {
    pub fn is_for(&self, job: &Job) -> bool {
        unpack::<re::Action>(self.payload.clone().expect("a payload"), "Action").encode_to_vec() == job.blob().data
    }

    pub fn active(&self) -> Self {
        Self { state: LeaseState::Active as i32, ..self.clone() }
    }

    pub fn ended(&self, code: Code) -> Self {
        let message = if code == Code::Ok { "" } else { "the bot's own words" }.into();
        let status = Some(rpc::Status { code: code as i32, message, details: Vec::new() });
        Self { state: LeaseState::Completed as i32, status, ..self.clone() }
    }

    pub fn completed(&self, result: &re::ActionResult) -> Self {
        Self { result: Some(any("build.bazel.remote.execution.v2.ActionResult", result)), ..self.ended(Code::Ok) }
    }
}

/// Speaks only when the test tells it to.
pub struct Bot {
    pub client: Client,
    pub session: BotSession,
    /// For each call, which is repeated if it runs out.
    pub deadline: Duration,
}

async fn call(
    client: &Client,
    deadline: Duration,
    method: &str,
    message: impl Message + Clone + 'static,
) -> Result<BotSession, Status> {
    let path: http::uri::PathAndQuery =
        format!("/google.devtools.remoteworkers.v1test2.Bots/{method}").parse().unwrap();
    let mut grpc = tonic::client::Grpc::new(client.channel.clone());
    within("a reply to a bot", async {
        loop {
            // A poll without news is answered before its deadline, unless the machine is very busy.
            let mut request = client.request(message.clone());
            request.set_timeout(deadline);
            grpc.ready().await.unwrap();
            match grpc.unary(request, path.clone(), tonic_prost::ProstCodec::default()).await {
                Err(status) if [Code::Cancelled, Code::DeadlineExceeded].contains(&status.code()) => {}
                reply => return reply.map(tonic::Response::into_inner),
            }
        }
    })
    .await
}

impl Bot {
    /// Describes itself as buildbox-worker does.
    pub async fn join(client: &Client, id: &str, capacity: usize, offers: &[(&str, &str)]) -> Result<Self, Status> {
        let properties: Vec<_> =
            offers.iter().map(|&(key, value)| Property { key: key.into(), value: value.into() }).collect();
        let worker = Some(Worker {
            devices: vec![Device { handle: id.into(), properties: properties.clone() }],
            properties,
            configs: vec![Config { key: "capacity".into(), value: capacity.to_string() }],
        });
        let session = BotSession { bot_id: id.into(), worker, ..Default::default() };
        let request = CreateBotSessionRequest { parent: client.instance.clone(), bot_session: Some(session.clone()) };
        let deadline = Duration::from_secs(2);
        let name = call(client, deadline, "CreateBotSession", request).await?.name;
        Ok(Self {
            client: client.clone(),
            session: BotSession { name, status: BotStatus::Ok as i32, ..session },
            deadline,
        })
    }

    /// Reports these leases, and returns those in the reply.
    pub async fn update(&self, leases: &[Lease]) -> Result<Vec<Lease>, Status> {
        let bot_session = Some(BotSession { leases: leases.to_vec(), ..self.session.clone() });
        let request = UpdateBotSessionRequest { name: self.session.name.clone(), bot_session, update_mask: None };
        let reply = call(&self.client, self.deadline, "UpdateBotSession", request).await?;
        assert_eq!(reply.name, self.session.name);
        Ok(reply.leases)
    }

    /// Reports the leases that it holds until a reply has some in this state, and returns those.
    pub async fn poll_for(&self, state: LeaseState, held: &[Lease]) -> Vec<Lease> {
        within(&format!("a lease that is {state:?}"), async {
            loop {
                let mut leases = self.update(held).await.unwrap();
                leases.retain(|lease| lease.state() == state);
                if !leases.is_empty() {
                    return leases;
                }
            }
        })
        .await
    }

    /// Waits for an offer of this job and no other. The next update accepts it.
    pub async fn take(&self, job: &Job) -> Lease {
        let offers = self.poll_for(LeaseState::Pending, &[]).await;
        assert!(offers.len() == 1 && offers[0].is_for(job), "{offers:?}");
        offers[0].active()
    }
}
