//! Builds and their actions, and short ways to ask the daemon about them.

pub use crate::support::buildbarn::*;
pub use crate::support::*;
pub use bazel_remote_apis::google::protobuf::{Any, Duration, Timestamp};
pub use serde_json::{Value, json};

pub const YARD: &str = "yard";
pub const NOTHING: [&str; 0] = [];
/// 2024-02-28T00:00:00Z
pub const FEBRUARY_28: i64 = 1_709_078_400;
pub const DAY: i64 = 86_400;

pub fn uuid() -> String {
    uuid::Builder::from_random_bytes(noise(16).try_into().unwrap()).into_uuid().to_string()
}

pub fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// One run of a tool.
#[derive(Clone)]
pub struct Build {
    pub id: String,
    /// The UUID that ends `uri`.
    pub correlated: String,
    pub uri: String,
    pub target: String,
    pub mnemonic: String,
}

impl Build {
    pub fn by(user: &str) -> Self {
        Self::with_prefix(&format!("ci://{user}@bench-7/kiln#"))
    }

    pub fn with_prefix(prefix: &str) -> Self {
        let correlated = uuid();
        let uri = format!("{prefix}{correlated}");
        Self { id: uuid(), correlated, uri, target: "//kiln:glaze".into(), mnemonic: "CppCompile".into() }
    }

    /// Another run under the same correlated id.
    pub fn again(&self) -> Self {
        Self { id: uuid(), ..self.clone() }
    }

    pub fn making(&self, target: &str, mnemonic: &str) -> Self {
        Self { target: target.into(), mnemonic: mnemonic.into(), ..self.clone() }
    }

    pub fn metadata(&self) -> re::RequestMetadata {
        re::RequestMetadata {
            tool_details: Some(re::ToolDetails { tool_name: "bazel".into(), tool_version: "7.7.1".into() }),
            action_id: String::new(),
            tool_invocation_id: self.id.clone(),
            correlated_invocations_id: self.uri.clone(),
            action_mnemonic: self.mnemonic.clone(),
            target_id: self.target.clone(),
            configuration_id: "k8-fastbuild".into(),
        }
    }

    pub fn on(&self, client: &Client) -> Client {
        client.instance(YARD).with_metadata(&self.metadata())
    }

    /// A lookup that misses, which is the least that a build does.
    pub async fn call(&self, client: &Client) {
        assert_refused(self.on(client).get_result(&Blob::random(10)).await, Code::NotFound);
    }

    /// An action that has just finished. It queued for 2 s, then took a worker for 12.5 s, ran for 10 s of those,
    /// used 4 s of CPU time and 1 MiB, and cost 0.25 EUR.
    pub fn run(&self) -> Run {
        let seconds = |seconds, nanos| Some(Duration { seconds, nanos });
        let usage = PosixResourceUsage {
            user_time: seconds(3, 250_000_000),
            system_time: seconds(0, 750_000_000),
            maximum_resident_set_size: MIB as i64,
        };
        Run {
            uuid: uuid(),
            instance: YARD.into(),
            action: Blob::random(10),
            worker: "worker-1".into(),
            completed: now(),
            metadata: Some(self.metadata()),
            usage: Some(usage),
            expenses: vec![("compute", "EUR", 0.25)],
            others: Vec::new(),
            exit_code: 0,
            cached: false,
        }
    }

    pub fn runs(&self, count: usize) -> Vec<Run> {
        (0..count).map(|_| self.run()).collect()
    }

    pub fn executions_filter(&self) -> String {
        format!("toolInvocationId={}", self.id)
    }

    pub fn invocations_filter(&self) -> String {
        format!("correlatedInvocationsId={}", self.correlated)
    }
}

/// An action that a worker ran.
#[derive(Clone)]
pub struct Run {
    pub uuid: String,
    pub instance: String,
    pub action: Blob,
    pub worker: String,
    /// Seconds since the Unix epoch.
    pub completed: i64,
    pub metadata: Option<re::RequestMetadata>,
    pub usage: Option<PosixResourceUsage>,
    /// Category, currency and cost.
    pub expenses: Vec<(&'static str, &'static str, f64)>,
    /// Auxiliary metadata that comes before the rest.
    pub others: Vec<Any>,
    pub exit_code: i32,
    pub cached: bool,
}

impl Run {
    pub fn name(&self) -> String {
        format!("{}/executions/{}", self.instance, self.uuid)
    }

    pub fn costing(self, expenses: &[(&'static str, &'static str, f64)]) -> Self {
        Self { expenses: expenses.to_vec(), ..self }
    }

    /// Adds incompressible metadata of a type that the daemon cannot know.
    pub fn padded(mut self, size: usize) -> Self {
        self.others.push(Any { type_url: "type.googleapis.com/example.Padding".into(), value: noise(size) });
        self
    }

    pub fn result(&self) -> re::ActionResult {
        let expense = |&(category, currency, cost): &(&str, &str, f64)| {
            (category.to_owned(), Expense { currency: currency.into(), cost })
        };
        let money = MonetaryResourceUsage { expenses: self.expenses.iter().map(expense).collect() };
        let mut auxiliary_metadata = self.others.clone();
        auxiliary_metadata.extend(self.metadata.iter().map(|metadata| any(REQUEST_METADATA, metadata)));
        auxiliary_metadata.extend(self.usage.iter().map(|usage| any(POSIX_USAGE, usage)));
        auxiliary_metadata.extend((!self.expenses.is_empty()).then(|| any(MONETARY_USAGE, &money)));
        let before = |seconds, nanos| Some(Timestamp { seconds: self.completed.saturating_sub(seconds), nanos });
        let execution_metadata = Some(re::ExecutedActionMetadata {
            worker: self.worker.clone(),
            queued_timestamp: before(15, 500_000_000),
            worker_start_timestamp: before(13, 500_000_000),
            execution_start_timestamp: before(11, 0),
            execution_completed_timestamp: before(1, 0),
            worker_completed_timestamp: before(0, 0),
            auxiliary_metadata,
            ..Default::default()
        });
        re::ActionResult { exit_code: self.exit_code, execution_metadata, ..Default::default() }
    }

    pub fn response(&self) -> re::ExecuteResponse {
        re::ExecuteResponse { result: Some(self.result()), cached_result: self.cached, ..Default::default() }
    }

    pub fn record(&self) -> CompletedAction {
        self.record_of(self.response())
    }

    pub fn record_of(&self, response: re::ExecuteResponse) -> CompletedAction {
        CompletedAction {
            historical_execute_response: Some(HistoricalExecuteResponse {
                action_digest: Some(self.action.digest.clone()),
                execute_response: Some(response),
            }),
            uuid: self.uuid.clone(),
            instance_name: self.instance.clone(),
            digest_function: self.action.function as i32,
        }
    }
}

pub fn names(runs: &[Run]) -> Vec<String> {
    sorted(runs.iter().map(Run::name))
}

pub fn records(runs: &[Run]) -> Vec<CompletedAction> {
    runs.iter().map(Run::record).collect()
}

/// Some fields of each object, as an array of arrays.
pub fn columns(objects: &Value, fields: &[&str]) -> Value {
    let field =
        |object: &Value, name: &str| object.get(name).unwrap_or_else(|| panic!("no {name} in {object}")).clone();
    let row = |object| fields.iter().map(|name| field(object, name)).collect::<Value>();
    objects.as_array().unwrap().iter().map(row).collect()
}

impl Client {
    /// Returns once each has been acknowledged, exactly once.
    pub async fn log_records(&self, records: &[CompletedAction]) {
        let stream = LogStream::open(self);
        records.iter().for_each(|record| stream.send(record));
        assert_eq!(stream.close().await.unwrap(), records.len());
    }

    pub async fn log(&self, runs: &[Run]) {
        self.log_records(&records(runs)).await;
    }
}

impl Daemon {
    pub async fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_slice(&self.cli(&[arguments, &["--json"]].concat()).await.success()).unwrap()
    }

    /// A field of the history's status.
    pub async fn history(&self, field: &str) -> u64 {
        let status = self.status().await;
        status["history"][field].as_u64().unwrap_or_else(|| panic!("no history.{field} in {status}"))
    }

    /// The rows as an array of arrays.
    pub async fn sql(&self, query: &str) -> Value {
        let values = |row: &Value| row.as_object().unwrap().values().cloned().collect::<Value>();
        self.json(&["sql", query]).await.as_array().unwrap().iter().map(values).collect()
    }

    /// Key, currency, cost and actions of each row.
    pub async fn costs(&self, by: &str, options: &[&str]) -> Value {
        columns(&self.json(&[&["cost", "--by", by], options].concat()).await, &["key", "currency", "cost", "actions"])
    }

    /// That the totals hold this many of [`Build::run`] and nothing else.
    pub async fn assert_charged(&self, count: usize) {
        assert_eq!(self.costs("worker", &[]).await, json!([["worker-1", "EUR", count as f64 * 0.25, count]]));
    }

    pub async fn await_executions(&self, at_most: u64) {
        eventually("retention", async || self.history("executions").await <= at_most).await;
    }
}
