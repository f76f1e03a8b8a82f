//! One connection to the log, with only the fields that are used and no code shared with the daemon.

use crate::events::Event;
use crate::support::Result;
use crate::support::cli::Cli;
use crate::support::proto::{Ignored, messages};
use anyhow::ensure;
use prost::Message;
use serde_json::{Value, json};
use std::net::SocketAddr;
use tonic::{Request, Status, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

pub const GRAPH: &str = "bench";

messages! {
    Append { graph: String = [string, tag = "1"], events: Vec<Event> = [message, repeated, tag = "2"] }
    CatalogQuery { graph: String = [string, tag = "1"], partitions: Vec<String> = [string, repeated, tag = "2"] }
    Catalog { partitions: Vec<Live> = [message, repeated, tag = "1"] }
    Live { partition: String = [string, tag = "1"], timestamp: i64 = [int64, tag = "2"] }
}

pub struct Client(Grpc<Channel>);

impl Client {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        assert!(address.ip().is_loopback(), "load goes only to loopback");
        let endpoint = Channel::from_shared(format!("http://{address}")).expect("a socket address makes a valid URI");
        let client = Self(Grpc::new(endpoint.connect_lazy()).max_decoding_message_size(64 << 20));
        client.catalog(vec!["absent".into()]).await.map(|_| client)
    }

    async fn call<R: Message + Default + 'static>(&self, method: &str, body: impl Message + 'static) -> Result<R> {
        let (mut grpc, path) = (self.0.clone(), format!("/buildyard.v1.BuildEventLog/{method}"));
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let path = path.parse().expect("a method makes a valid path");
        Ok(grpc.unary(Request::new(body), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn append(&self, events: Vec<Event>) -> Result<Ignored> {
        self.call("AppendEvents", Append { graph: GRAPH.into(), events }).await
    }

    pub async fn catalog(&self, partitions: Vec<String>) -> Result<Catalog> {
        self.call("GetCatalog", CatalogQuery { graph: GRAPH.into(), partitions }).await
    }
}

pub fn require_events_in_sql(cli: &Cli, count: usize) -> anyhow::Result<()> {
    let rows: Value = cli.json(&["sql", "--graph", GRAPH, "SELECT count(*) AS events FROM build_events"])?;
    ensure!(rows == json!([{ "events": count }]), "SQL has {rows}, not {count}");
    Ok(())
}
