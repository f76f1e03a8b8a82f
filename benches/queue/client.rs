//! One connection to the queue, with only the fields that are used and no code shared with the daemon.

use crate::support::Result;
use crate::support::client::check;
use crate::support::proto::messages;
use prost::Message;
use std::net::SocketAddr;
use std::time::Duration;
use tonic::{Request, Status, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

pub const CLIENTS: usize = 32;
pub const BUCKET: &str = "app.try";
pub const BUCKETS: [&str; 4] = [BUCKET, "app.ci", "lib.try", "lib.ci"];
pub const MINUTE: Duration = Duration::from_secs(60);
pub const PAGE: usize = 100;

messages! {
    Build {
        id: i64 = [int64, tag = "1"],
        bucket: String = [string, tag = "2"],
        tags: Vec<String> = [string, repeated, tag = "3"],
        status: String = [string, tag = "5"],
        result: String = [string, tag = "6"],
        details: String = [string, tag = "9"],
        key: i64 = [int64, tag = "11"],
        expiry: i64 = [int64, tag = "12"],
        now: i64 = [int64, tag = "19"],
    }
    Builds { builds: Vec<Build> = [message, repeated, tag = "1"], cursor: String = [string, tag = "2"] }
    Put {
        bucket: String = [string, tag = "1"],
        tags: Vec<String> = [string, repeated, tag = "2"],
        parameters: String = [string, tag = "3"],
        operation: String = [string, tag = "4"],
        lease_ms: Option<i64> = [int64, optional, tag = "6"],
    }
    PutBatch { builds: Vec<Put> = [message, repeated, tag = "1"] }
    CancelBatch { ids: Vec<i64> = [int64, repeated, tag = "1"] }
    Outcome { build: Option<Build> = [message, optional, tag = "1"] }
    Outcomes { results: Vec<Outcome> = [message, repeated, tag = "1"] }
    /// The start of the requests of Lease, Start, Heartbeat and Succeed.
    Held {
        id: i64 = [int64, tag = "1"],
        key: Option<i64> = [int64, optional, tag = "2"],
        url_or_details: String = [string, tag = "3"],
        lease_ms: Option<i64> = [int64, optional, tag = "4"],
    }
    /// Also the request of Peek, where the number is the size of the page.
    Take { bucket: String = [string, tag = "1"], number: i64 = [int64, tag = "2"] }
    Search {
        buckets: Vec<String> = [string, repeated, tag = "1"],
        tags: Vec<String> = [string, repeated, tag = "2"],
        status: String = [string, tag = "3"],
        page: i64 = [int64, tag = "13"],
        cursor: String = [string, tag = "14"],
    }
}

/// Anyone may do everything in [`BUCKETS`], and retention removes nothing.
pub fn settings() -> String {
    let bucket = |name| format!("[[queue.buckets]]\nname = '{name}'\nacls = [{{ role = 'WRITER', group = '*' }}]\n");
    format!("history.max_size = '100GiB'\n{}", BUCKETS.map(bucket).concat())
}

/// Ten builds in a row share one.
pub fn buildset(number: usize) -> String {
    format!("buildset:patch/gerrit/review.example/{}/1", number / 10)
}

pub fn builder(number: usize) -> String {
    format!("builder:linux-{}", number % 10)
}

pub fn request(bucket: &str, number: usize) -> Put {
    let properties = format!(r#"{{"issue":{number},"patchset":1,"reason":"commit queue","target":"//app/..."}}"#);
    Put {
        bucket: bucket.into(),
        tags: vec![buildset(number), builder(number), "user_agent:cq".into()],
        parameters: format!(r#"{{"builder_name":"linux-{}","properties":{properties}}}"#, number % 10),
        ..Default::default()
    }
}

#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    grpc: Grpc<Channel>,
}

impl Client {
    /// The connection is made on first use.
    pub fn new(address: SocketAddr) -> Self {
        assert!(address.ip().is_loopback(), "load goes only to loopback");
        let endpoint = Channel::from_shared(format!("http://{address}")).expect("a socket address makes a valid URI");
        Self { address, grpc: Grpc::new(endpoint.connect_lazy()) }
    }

    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let client = Self::new(address);
        client.peek(BUCKET, 1).await.map(|_| client)
    }

    async fn call<R: Message + Default + 'static>(&self, method: &str, body: impl Message + 'static) -> Result<R> {
        let (mut grpc, path) = (self.grpc.clone(), format!("/buildyard.v1.Queue/{method}"));
        grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let path = path.parse().expect("a method makes a valid path");
        Ok(grpc.unary(Request::new(body), path, ProstCodec::default()).await?.into_inner())
    }

    async fn batch(&self, method: &str, count: usize, body: impl Message + 'static) -> Result<Vec<Build>> {
        let Outcomes { results } = self.call(method, body).await?;
        let builds: Vec<_> = results.into_iter().filter_map(|outcome| outcome.build).collect();
        check(builds.len() == count, "an item of a batch failed").map(|()| builds)
    }

    pub async fn put(&self, request: Put) -> Result<Build> {
        self.call("Put", request).await
    }

    pub async fn put_batch(&self, builds: Vec<Put>) -> Result<Vec<Build>> {
        self.batch("PutBatch", builds.len(), PutBatch { builds }).await
    }

    pub async fn cancel_batch(&self, ids: Vec<i64>) -> Result<Vec<Build>> {
        self.batch("CancelBatch", ids.len(), CancelBatch { ids }).await
    }

    pub async fn lease(&self, id: i64) -> Result<Build> {
        self.call("Lease", Held { id, ..Default::default() }).await
    }

    pub async fn take(&self, lease: Duration) -> Result<Build> {
        self.call("Take", Take { bucket: BUCKET.into(), number: lease.as_millis() as i64 }).await
    }

    async fn as_holder(&self, method: &str, held: &Build, text: String, lease_ms: Option<i64>) -> Result<Build> {
        self.call(method, Held { id: held.id, key: Some(held.key), url_or_details: text, lease_ms }).await
    }

    pub async fn start(&self, held: &Build) -> Result<()> {
        let build = self.as_holder("Start", held, format!("https://ci.example/builds/{}", held.id), None).await?;
        check(build.status == "STARTED", "start did not start the build")
    }

    pub async fn heartbeat(&self, held: &Build, lease: Duration) -> Result<Build> {
        self.as_holder("Heartbeat", held, String::new(), Some(lease.as_millis() as i64)).await
    }

    /// The details name the lease, so that no other holder's call can pass for a repeat.
    pub async fn succeed(&self, held: &Build) -> Result<Build> {
        let build = self.as_holder("Succeed", held, format!(r#"{{"key":{}}}"#, held.key), None).await?;
        check(build.result == "SUCCESS", "succeed did not complete the build").map(|()| build)
    }

    pub async fn peek(&self, bucket: &str, page: usize) -> Result<Builds> {
        self.call("Peek", Take { bucket: bucket.into(), number: page as i64 }).await
    }

    pub async fn search(&self, request: Search) -> Result<Builds> {
        self.call("Search", request).await
    }

    /// All builds of [`BUCKET`].
    pub async fn all(&self) -> Result<Vec<Build>> {
        let mut request = Search { buckets: vec![BUCKET.into()], page: PAGE as i64, ..Default::default() };
        let mut all = Vec::new();
        loop {
            let Builds { builds, cursor } = self.search(request.clone()).await?;
            all.extend(builds);
            if cursor.is_empty() {
                return Ok(all);
            }
            request.cursor = cursor;
        }
    }
}
