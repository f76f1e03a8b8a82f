//! What a daemon says about the records of a [`Sample`], and a comparison of such answers that allows new fields.

use super::sample::Sample;
use crate::history::fixtures::*;
use crate::partitions::wire::Service;
use crate::released;
use std::collections::BTreeMap;

/// Commands that only read, and whose answers depend on nothing but the stored records.
pub const COMMANDS: &[&str] = &[
    "token list",
    "ls --instance yard",
    "ls --instance yard username",
    "ls --instance yard correlatedInvocations",
    "ls --instance yard toolInvocations",
    "ls --instance yard executions",
    "get yard/executions/{execution}",
    "get {queued-execution}",
    "lookups --instance yard {invocation}",
    "why {missed-invocation}",
    "origin --instance yard {action}",
    "cost --by invocation",
    "cost --by correlated",
    "cost --by target --daily",
    "cost --by mnemonic",
    "cost --by worker",
    "cost --by day",
    "cost --by username",
    "cost --by host",
    "queue search",
    "queue search --tag buildset:once",
    "queue search --status STARTED",
    "queue peek --bucket try",
    "queue get {leased-build}",
    "queue get {started-build}",
    "queue get {failed-build}",
    "queue bucket ci",
    "partitions list",
    "partitions events",
    "partitions events --request {request}",
    "partitions events --partition month1",
    "partitions events --job-run {job-run}",
    "partitions show {request}",
];

const PATHS: &[&str] = &[
    "/cas/{blob-hash}",
    "/yard/ac/{action-hash}",
    "/ac/{purged-hash}",
    "/kv/replaced",
    "/kv/deleted",
    "/invocations/{invocation}/log.txt",
];

/// Each question with its answer.
pub type Answers = BTreeMap<String, Value>;

/// Runs one of [`COMMANDS`], or one written like them, with `--json` on the admin socket.
pub async fn run_command(daemon: &Daemon, sample: &Sample, command: &str) -> Output {
    let line = sample.expand(command);
    let mut arguments: Vec<_> = line.split(' ').collect();
    arguments.push("--json");
    daemon.admin(&arguments).await
}

/// A command that fails is answered with `{"exit_code": N}`.
pub async fn ask(daemon: &Daemon, sample: &Sample) -> Answers {
    let mut answers = Answers::new();
    for command in COMMANDS {
        let output = run_command(daemon, sample, command).await;
        let answer = match output.code {
            Some(0) => without_the_clock(serde_json::from_slice(&output.stdout).unwrap()),
            code => json!({"exit_code": code}),
        };
        answers.insert(command.to_string(), answer);
    }
    for query in released::sql::queries_for_all_rows() {
        let rows = daemon.admin_json(&["sql", &query]).await;
        answers.insert(query, rows);
    }
    for path in PATHS {
        let reply = daemon.http().get(&sample.expand(path)).await;
        // The wording of a refusal may change.
        let answer =
            if reply.status == 200 { json!(reply.body.escape_ascii().to_string()) } else { json!(reply.status) };
        answers.insert(format!("GET {path}"), answer);
    }

    let client = daemon.client().await;
    let asset = client.fetch_directory("urn:shelf").await;
    answers.insert("FetchDirectory".into(), json!(asset.ok().map(|digest| digest.hash)));
    answers.insert("ListClaims".into(), json!(Service(client).claims().await));
    answers.insert("history.executions".into(), json!(daemon.history("executions").await));
    answers
}

/// Removes the field in which the queue tells the present time.
fn without_the_clock(answer: Value) -> Value {
    match answer {
        Value::Array(items) => items.into_iter().map(without_the_clock).collect(),
        Value::Object(mut fields) => {
            fields.remove("utcnow_ts");
            fields.into()
        }
        other => other,
    }
}

/// A line for each place where `current` differs from `released`. A field that only `current` has is no difference.
pub fn differences(path: &str, released: &Value, current: &Value) -> Vec<String> {
    let mut found = Vec::new();
    match (released, current) {
        (Value::Object(released_fields), Value::Object(current_fields)) => {
            for (name, released_field) in released_fields {
                match current_fields.get(name) {
                    Some(field) => found.extend(differences(&format!("{path}.{name}"), released_field, field)),
                    None => found.push(format!("{path}.{name} was {released_field}, and is gone")),
                }
            }
        }
        (Value::Array(released_items), Value::Array(current_items)) if released_items.len() == current_items.len() => {
            for (index, released_item) in released_items.iter().enumerate() {
                found.extend(differences(&format!("{path}[{index}]"), released_item, &current_items[index]));
            }
        }
        _ if released == current => {}
        _ => found.push(format!("{path} was {released}, and is {current}")),
    }
    found
}

#[test]
fn only_a_new_field_is_no_difference() {
    let released = json!([{"id": 1, "tags": ["a"], "url": null}]);
    let compare = |current: Value| differences("get", &released, &current);
    assert_eq!(compare(json!([{"id": 1, "tags": ["a"], "url": null, "new": 2}])), NOTHING);
    assert_eq!(compare(json!([{"id": "1", "tags": ["a"], "url": null}])), [r#"get[0].id was 1, and is "1""#]);
    assert_eq!(compare(json!([{"id": 1, "tags": ["a"]}])), ["get[0].url was null, and is gone"]);
    assert_eq!(
        compare(json!([{"id": 1, "tags": ["a", "b"], "url": null}])),
        [r#"get[0].tags was ["a"], and is ["a","b"]"#]
    );
}
