//! A log of any kind, beside the graph whose programs are in graph/.

pub use crate::support::*;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};
use std::process::Command;
use std::{env, fs};

pub const PROGRAMS: [&str; 6] = ["--lookup", "./lookup", "--job", "//:day=./job", "--job", "//:week=./job"];
/// For a request whose expiry a test waits for. Until then it must be renewed in time, on a busy machine too.
pub const SHORT_LEASE: &str = "--lease=4s";
pub const COMPLETED: &str = "BUILD_REQUEST_COMPLETED";
pub const FAILED: &str = "BUILD_REQUEST_FAILED";
pub const CANCELLED: &str = "BUILD_REQUEST_CANCELLED";
pub const NONE: [&str; 0] = [];

pub struct Log {
    pub home: Home,
    pub uri: String,
    pub daemon: Option<Daemon>,
    schema: Option<String>,
}

impl Log {
    pub fn at(home: Home, uri: &str) -> Self {
        for program in ["lookup", "job"] {
            // Links, since a script that was just written cannot be run while another thread's fork holds it open.
            let script = format!("{}/tests/daemon/partitions/graph/{program}", env!("CARGO_MANIFEST_DIR"));
            if !home.path(program).exists() {
                std::os::unix::fs::symlink(script, home.path(program)).unwrap();
            }
        }
        Self { home, uri: uri.into(), daemon: None, schema: None }
    }

    pub fn of(daemon: Daemon) -> Self {
        let log = Self::at(daemon.home.clone(), &format!("grpc://{}", daemon.address()));
        Self { daemon: Some(daemon), ..log }
    }

    pub async fn daemon() -> Self {
        Self::of(Daemon::start().await)
    }

    pub async fn sqlite() -> Self {
        let home = Home::new();
        let uri = format!("sqlite://{}", home.path("events.db").display());
        Self::at(home, &uri)
    }

    /// In a schema of its own.
    pub async fn postgres() -> Option<Self> {
        let Ok(server) = env::var("BUILDYARD_TEST_POSTGRES") else {
            skipped("BUILDYARD_TEST_POSTGRES names no PostgreSQL server; tests/with-postgres starts one");
            return None;
        };
        let schema = format!("test_{}", uuid::Uuid::new_v4().simple());
        postgres(&server).await.batch_execute(&format!("CREATE SCHEMA {schema}")).await.unwrap();
        let uri = format!("{server}{}options=-csearch_path%3D{schema}", if server.contains('?') { '&' } else { '?' });
        Some(Self { schema: Some(schema), ..Self::at(Home::new(), &uri) })
    }

    pub async fn remove(self) {
        if let Some(schema) = &self.schema {
            postgres(&self.uri).await.batch_execute(&format!("DROP SCHEMA {schema} CASCADE")).await.unwrap();
        }
    }

    /// `buildyard partitions`, with the graph's programs where they are needed.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.home.command();
        command.arg("partitions").args(arguments).args(["--build-event-log", &self.uri]);
        match arguments[0] {
            "analyze" | "build" => command.args(PROGRAMS),
            "execute" => command.args(&PROGRAMS[2..]),
            _ => &mut command,
        };
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        run(&mut self.command(arguments)).await
    }

    pub async fn feed(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Output {
        let input = fs::File::open(self.home.write(&uuid(), input)).unwrap();
        run(self.command(arguments).stdin(input)).await
    }

    pub async fn json(&self, arguments: &[&str]) -> Value {
        parse(self.run(&[arguments, &["--json"]].concat()).await)
    }

    pub async fn append(&self, events: &[Value]) {
        self.feed(&["append"], json!(events).to_string()).await.success();
    }

    pub async fn events(&self, filter: &[&str]) -> Vec<Value> {
        list(&self.json(&[&["events"], filter].concat()).await)
    }

    pub async fn catalog(&self, arguments: &[&str]) -> Vec<String> {
        column(&self.json(&[&["list"], arguments].concat()).await, "partition_ref")
    }

    pub async fn try_sql(&self, query: &str) -> Output {
        run(self.home.command().args(["sql", "--json", "--graph", "default", "--build-event-log", &self.uri, query]))
            .await
    }

    /// The rows as an array of arrays.
    pub async fn sql(&self, query: &str) -> Value {
        let values = |row: &Value| row.as_object().unwrap().values().cloned().collect::<Value>();
        list(&parse(self.try_sql(query).await)).iter().map(values).collect()
    }

    /// A request's events, as [`line`] has them.
    pub async fn story(&self, request: &str) -> Vec<String> {
        self.events(&["--request", request]).await.iter().map(line).collect()
    }

    pub async fn await_event(&self, request: &str, line: &str) {
        // The first request makes a SQL log, and until then a reader is refused.
        let is_made = async || !self.run(&["events", "--request", request]).await.stderr.contains("there is no log");
        eventually("the log to be made", is_made).await;
        eventually(line, async || self.story(request).await.iter().any(|it| it == line)).await;
    }

    /// That the request has this final status, and no other.
    pub async fn assert_ended(&self, request: &str, status: &str) {
        let story = self.story(request).await;
        let ends: Vec<_> = story.iter().filter(|it| [COMPLETED, FAILED, CANCELLED].contains(&it.as_str())).collect();
        assert_eq!(ends, [status], "{story:#?}");
    }

    pub fn configure(&self, partition: &str, config: Value) {
        self.home.write(&format!("{partition}.config"), format!("{config}\n"));
    }

    pub fn depend(&self, partition: &str, inputs: &[&str]) {
        self.configure(partition, config(partition, inputs));
    }

    /// week1 reads day1 and day2, and week2 reads day3 and day4.
    pub fn two_weeks(&self) {
        self.depend("week1", &["day1", "day2"]);
        self.depend("week2", &["day3", "day4"]);
    }

    /// What the partition's job does once past its gate.
    pub fn script(&self, partition: &str, script: &str) {
        self.home.write(&format!("{partition}.sh"), script);
    }

    pub fn close_gate(&self, partition: &str) {
        self.home.write(&format!("{partition}.gate"), "");
    }

    pub fn open_gate(&self, partition: &str) {
        fs::remove_file(self.home.path(&format!("{partition}.gate"))).unwrap();
    }

    /// Every job that has begun, by its own account.
    pub fn runs(&self) -> Vec<Run> {
        let text = fs::read_to_string(self.home.path("runs")).unwrap_or_default();
        let run = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [partition, request, pid] => Run { partition: partition.into(), request: request.into(), pid: pid.into() },
            _ => panic!("{line:?} is not a run"),
        };
        text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(run).collect()
    }

    /// Sorted.
    pub fn built(&self) -> Vec<String> {
        sorted(self.runs().iter().map(|run| &run.partition))
    }

    /// In the order in which they began.
    pub fn built_by(&self, request: &str) -> Vec<String> {
        self.runs().into_iter().filter(|run| run.request == request).map(|run| run.partition).collect()
    }

    pub async fn await_run(&self, request: &str, partition: &str) -> Run {
        let find = || self.runs().into_iter().find(|run| run.request == request && run.partition == partition);
        eventually(&format!("the job of {partition} to begin"), async || find().is_some()).await;
        find().unwrap()
    }

    /// Starts `partitions build`.
    pub fn start(&self, arguments: &[&str]) -> Request {
        let id = uuid();
        let mut command = self.command(&[&["build", "--build-request-id", &id], arguments].concat());
        Request { process: Process::spawn(command.env("REQUEST", &id)), id }
    }

    /// Starts a request, and returns when its job for the partition stands at the gate.
    pub async fn hold(&self, partition: &str, arguments: &[&str]) -> (Request, Run) {
        self.close_gate(partition);
        let request = self.start(arguments);
        let run = self.await_run(&request.id, partition).await;
        self.await_event(&request.id, &format!("PARTITION_BUILDING {partition}")).await;
        (request, run)
    }

    /// Returns the request's id.
    pub async fn build(&self, arguments: &[&str]) -> String {
        let mut request = self.start(arguments);
        request.succeeds().await;
        request.id
    }

    /// Builds, and returns what that took, sorted.
    pub async fn work_for(&self, arguments: &[&str]) -> Vec<String> {
        sorted(self.built_by(&self.build(arguments).await))
    }
}

pub async fn postgres(uri: &str) -> tokio_postgres::Client {
    let (client, connection) = tokio_postgres::connect(uri, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

pub struct Request {
    pub id: String,
    pub process: Process,
}

impl Request {
    pub async fn succeeds(&mut self) {
        assert_eq!(self.process.wait().await.code(), Some(0));
    }

    /// Returns standard error.
    pub async fn fails(&mut self) -> String {
        assert_eq!(self.process.wait().await.code(), Some(1));
        self.process.log().join("\n")
    }

    pub async fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait().await;
    }
}

pub struct Run {
    pub partition: String,
    pub request: String,
    pub pid: String,
}

/// The letter that /proc has for it, if there is such a process.
pub fn process_state(pid: &str) -> Option<char> {
    fs::read_to_string(format!("/proc/{pid}/stat")).ok()?.rsplit_once(") ")?.1.chars().next()
}

/// A zombie has ended: not every container's first process reaps orphans.
pub async fn await_end(pid: &str) {
    eventually("a job's process to end", async || matches!(process_state(pid), None | Some('Z'))).await;
}

pub fn uuid() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn config(partition: &str, inputs: &[&str]) -> Value {
    let input = |name| json!({"dep_type": "MATERIALIZE", "partition_ref": {"str": name}});
    json!({"outputs": [{"str": partition}], "inputs": inputs.iter().map(input).collect::<Value>(), "args": [partition]})
}

pub fn event(request: &str, timestamp: i64, kind: &str, body: Value) -> Value {
    json!({"event_id": uuid(), "timestamp": timestamp, "build_request_id": request, format!("{kind}_event"): body})
}

pub fn request_event(request: &str, timestamp: i64, status: &str) -> Value {
    event(request, timestamp, "build_request", json!({"status": format!("BUILD_REQUEST_{status}")}))
}

pub fn partition_event(request: &str, timestamp: i64, partition: &str, status: &str) -> Value {
    let body = json!({"partition_ref": {"str": partition}, "status": format!("PARTITION_{status}")});
    event(request, timestamp, "partition", body)
}

pub fn job_event(request: &str, timestamp: i64, run: &str, label: &str, status: &str) -> Value {
    let body = json!({
        "job_run_id": run, "job_label": {"label": label}, "target_partitions": [{"str": "day1"}],
        "status": format!("JOB_{status}"),
    });
    event(request, timestamp, "job", body)
}

pub fn available(partition: &str, timestamp: i64) -> Value {
    partition_event(&uuid(), timestamp, partition, "AVAILABLE")
}

/// The event with one more field in its body.
pub fn with(mut event: Value, field: &str, value: impl Into<Value>) -> Value {
    event.as_object_mut().unwrap().values_mut().find(|it| it.is_object()).unwrap()[field] = value.into();
    event
}

pub fn body(event: &Value) -> &Value {
    event.as_object().unwrap().values().find(|it| it.is_object()).unwrap_or_else(|| panic!("{event} is of no kind"))
}

/// `STATUS`, `STATUS PARTITION`, or for a delegation `PARTITION -> REQUEST`. A job goes by its first output.
pub fn line(event: &Value) -> String {
    let body = body(event);
    let partition = body["partition_ref"]["str"].as_str().or(body["target_partitions"][0]["str"].as_str());
    match (body["status"].as_str(), partition) {
        (Some(status), Some(partition)) => format!("{status} {partition}"),
        (Some(status), None) => status.into(),
        (None, partition) => format!("{} -> {}", partition.unwrap(), text(&body["delegated_to_build_request_id"])),
    }
}

#[track_caller]
pub fn find<'a>(events: &'a [Value], wanted: &str) -> &'a Value {
    events.iter().find(|it| line(it) == wanted).unwrap_or_else(|| panic!("no {wanted} in {events:#?}"))
}

/// That the story has each of these once, and in this order.
#[track_caller]
pub fn assert_in_order(story: &[String], expected: &[&str]) {
    let found: Vec<_> = story.iter().filter(|it| expected.contains(&it.as_str())).collect();
    assert_eq!(found, expected, "{story:#?}");
}

#[track_caller]
pub fn parse(output: Output) -> Value {
    let text = output.text();
    serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error}: {text:.500}"))
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

#[track_caller]
pub fn list(value: &Value) -> Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("{value} is not an array")).clone()
}

#[track_caller]
pub fn column(rows: &Value, field: &str) -> Vec<String> {
    list(rows).iter().map(|row| text(&row[field]).into()).collect()
}

pub fn ids<'a>(events: impl IntoIterator<Item = &'a Value>) -> Vec<String> {
    events.into_iter().map(|event| text(&event["event_id"]).into()).collect()
}

pub fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64
}

/// 2026-01-01T00:00:00Z, and a number of nanoseconds that a float cannot hold.
pub const T: i64 = 1_767_225_600_000_000_001;
pub const SECOND: i64 = 1_000_000_000;

/// A `WHEN` after [`T`].
pub fn at(nanoseconds: i64) -> String {
    (T + nanoseconds).to_string()
}
