//! Runs a method on the queue, and puts the outcome into Buildbucket's JSON.

use super::input::{parse_request, take_batch_items};
use super::methods::MethodName;
use crate::access::Caller;
use crate::proto::TimeUnit;
use crate::proto::buildyard::{Build, Builds};
use crate::queue::{Error, Queue, check_cancel_batch, run_batch};
use serde_json::{Map, Value, json};
use std::sync::Arc;

/// The queue, as one caller reaches it through JSON.
#[derive(Clone, Copy)]
pub struct JsonQueue<'a> {
    pub queue: &'a Arc<Queue>,
    pub caller: &'a Arc<Caller>,
}

impl JsonQueue<'_> {
    /// Runs a method with the request's `fields`, and returns the response's body.
    pub async fn call(self, method: MethodName, mut fields: Value) -> Result<Value, Error> {
        let Self { queue, caller } = self;
        match method {
            MethodName::Search => {
                let page = queue.search(caller, parse_request(fields)?).await?;
                Ok(self.page_json(page))
            }
            MethodName::Peek => {
                let page = queue.peek(caller, parse_request(fields)?).await?;
                Ok(self.page_json(page))
            }
            MethodName::PutBatch => {
                let items = take_batch_items(&mut fields, "builds")?;
                Ok(self.call_batch(MethodName::Put, items, "client_operation_id").await)
            }
            MethodName::HeartbeatBatch => {
                let items = take_batch_items(&mut fields, "heartbeats")?;
                Ok(self.call_batch(MethodName::Heartbeat, items, "build_id").await)
            }
            MethodName::CancelBatch => {
                let items = cancellations(fields)?;
                Ok(self.call_batch(MethodName::Cancel, items, "build_id").await)
            }
            MethodName::GetBucket => {
                let bucket = queue.get_bucket(caller, parse_request(fields)?).await?;
                Ok(without_unset_fields(json!(bucket)))
            }
            MethodName::Pause => {
                let acknowledged = queue.pause(caller, parse_request(fields)?).await?;
                Ok(json!(acknowledged))
            }
            MethodName::DeleteManyBuilds => {
                let acknowledged = queue.delete_many_builds(caller, parse_request(fields)?).await?;
                Ok(json!(acknowledged))
            }
            _ => {
                let build = self.call_for_build(method, fields).await?;
                Ok(json!({ "build": self.build_json(&build) }))
            }
        }
    }

    /// Runs one of the methods that return a single build.
    async fn call_for_build(self, method: MethodName, fields: Value) -> Result<Build, Error> {
        let Self { queue, caller } = self;
        match method {
            MethodName::Put => queue.put(caller, parse_request(fields)?).await,
            MethodName::Cancel => queue.cancel(caller, parse_request(fields)?).await,
            MethodName::Lease => queue.lease(caller, parse_request(fields)?).await,
            MethodName::Start => queue.start(caller, parse_request(fields)?).await,
            MethodName::Heartbeat => queue.heartbeat(caller, parse_request(fields)?).await,
            MethodName::Succeed => queue.succeed(caller, parse_request(fields)?).await,
            MethodName::Fail => queue.fail(caller, parse_request(fields)?).await,
            MethodName::Retry => queue.retry(caller, parse_request(fields)?).await,
            MethodName::Reset => queue.reset(caller, parse_request(fields)?).await,
            _ => queue.get(caller, parse_request(fields)?).await,
        }
    }

    /// Runs `method` for each item of a batch. Each result repeats the field `echoed` of its item.
    async fn call_batch(self, method: MethodName, items: Vec<Value>, echoed: &str) -> Value {
        let mut results: Vec<_> = items.iter().map(|item| echo(item, echoed)).collect();
        let calls = items.into_iter().map(|item| self.call_for_build(method, item));
        let outcomes = run_batch(calls.collect()).await;
        for (result, outcome) in results.iter_mut().zip(outcomes) {
            let (name, value) = match outcome {
                Ok(build) if method == MethodName::Heartbeat => {
                    let expiry = self.build_json(&build)["lease_expiration_ts"].take();
                    ("lease_expiration_ts", expiry)
                }
                Ok(build) => ("build", self.build_json(&build)),
                Err(error) => ("error", json!(error.to_item())),
            };
            result.insert(name.into(), value);
        }
        json!({ "results": results })
    }

    fn build_json(self, build: &Build) -> Value {
        let unit = if self.queue.json_in_microseconds { TimeUnit::Microseconds } else { TimeUnit::Milliseconds };
        build.to_json(unit)
    }

    fn page_json(self, page: Builds) -> Value {
        let builds: Value = page.builds.into_iter().map(|build| self.build_json(&build)).collect();
        let mut json = json!({ "builds": builds });
        if !page.next_cursor.is_empty() {
            json["next_cursor"] = page.next_cursor.into();
        }
        json
    }
}

/// Turns the fields of a cancel_batch into one item for each build.
fn cancellations(mut fields: Value) -> Result<Vec<Value>, Error> {
    let ids = take_batch_items(&mut fields, "build_ids")?;
    let details = fields["result_details_json"].take();
    match &details {
        Value::Null => {}
        Value::String(details) => check_cancel_batch(ids.len(), details)?,
        _ => return Err(Error::Invalid("result_details_json must be a string".into())),
    }
    Ok(ids.into_iter().map(|id| json!({ "build_id": id, "result_details_json": details })).collect())
}

/// An object that holds the field `name` of `item` as text. It is empty unless that field is a string or a number.
fn echo(item: &Value, name: &str) -> Map<String, Value> {
    let text = match item.get(name) {
        Some(Value::String(text)) => text.clone(),
        Some(Value::Number(number)) => number.to_string(),
        _ => return Map::new(),
    };
    Map::from_iter([(name.into(), text.into())])
}

fn without_unset_fields(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| value != "" && value != false);
    }
    object
}
