//! The queue as Buildbucket's JSON API v1.

mod methods;

use super::errors::Failure;
use super::{Reply, respond};
use crate::access::{Caller, Peer};
use crate::api::Api;
use crate::api::body::{self, PROMPTLY};
use crate::base::size::{MIB, Size};
use crate::base::text::{decode_file, quote};
use crate::proto::buildyard::{Build, Builds};
use crate::queue::{Error, check_batch, check_cancel_batch, run_batch};
use crate::storage::log;

use http::{StatusCode, header, request::Parts};
use hyper::body::Incoming;
use methods::{Kind, Method, Name};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use std::sync::Arc;

const MAX_BODY: u64 = 16 * MIB;
/// For a caller without a role. It holds a full batch of heartbeats.
const SMALL_BODY: u64 = 128 << 10;
/// A value of two bytes takes a hundred in memory. A full batch with all its tags has fewer.
const MAX_VALUES: usize = 300_000;

/// Other fields are passed over, as Buildbucket does.
const KNOWN_TEXT: &str =
    "bucket tags new_tags parameters_json client_operation_id canary_preference url result_details_json failure_reason";

fn json_reply(status: StatusCode, value: &Value) -> Reply {
    Ok(respond(status, "application/json; charset=utf-8", body::whole(value.to_string())))
}

/// As Google's APIs say it, so that their clients show the message.
fn http_error(status: StatusCode, message: impl ToString) -> Reply {
    json_reply(status, &json!({ "error": { "code": status.as_u16(), "message": message.to_string() } }))
}

/// `path` is what follows `/_ah/`.
pub async fn serve(
    api: &Api,
    caller: &Arc<Caller>,
    peer: &Peer,
    path: &str,
    head: &Parts,
    body: &mut Incoming,
) -> Reply {
    let header = |name: &str| head.headers.get(name).and_then(|value| value.to_str().ok());
    if path == "api/discovery/v1/apis/buildbucket/v1/rest" && head.method.is_safe() {
        let scheme =
            if matches!(peer, Peer::Tls(_)) || header("x-forwarded-proto") == Some("https") { "https" } else { "http" };
        let host = head.uri.authority().map(|authority| authority.as_str()).or(header("host")).unwrap_or("localhost");
        return json_reply(StatusCode::OK, &methods::discovery_document(&format!("{scheme}://{host}")));
    }
    // Google's clients send a long query as a form.
    let overridden = header("x-http-method-override").filter(|_| head.method == http::Method::POST);
    let verb = overridden.unwrap_or(head.method.as_str());
    let Some((method, in_path)) = path.strip_prefix("api/buildbucket/v1/").and_then(|path| Method::find(verb, path))
    else {
        return http_error(
            StatusCode::NOT_FOUND,
            format!("the queue has no method for {} at {}", quote(verb), quote(path)),
        );
    };
    let declared = header(header::CONTENT_LENGTH.as_str()).and_then(|length| length.parse().ok());
    let has_role = api.queue.buckets.has_any_role(caller);
    let (most, too_large) = match has_role {
        true => (
            MAX_BODY,
            http_error(StatusCode::PAYLOAD_TOO_LARGE, format!("the request is larger than {}", Size(MAX_BODY))),
        ),
        false => (SMALL_BODY, http_error(StatusCode::FORBIDDEN, "a request of this size needs a role in some bucket")),
    };
    let expected = if http_body::Body::is_end_stream(body) { 0 } else { declared.unwrap_or(most) };
    if expected > most {
        return too_large;
    }
    let memory = api.memory.reserve(if has_role { 3 * expected } else { 0 }).await;
    let _memory = memory.map_err(|busy| Failure::new(StatusCode::SERVICE_UNAVAILABLE, busy))?;
    let mut data = Vec::new();
    while let Some(piece) = body::next_data(body, PROMPTLY).await? {
        data.extend_from_slice(&piece);
        if data.len() as u64 > most {
            return too_large;
        }
    }
    let (form, data) = if overridden == Some("GET") { (&data[..], &[][..]) } else { (&[][..], &data[..]) };
    let parameters =
        [head.uri.query().unwrap_or_default().as_bytes(), form].into_iter().flat_map(url::form_urlencoded::parse);
    let outcome = async {
        let mut fields = object(data)?;
        for (name, value) in parameters.take(MAX_VALUES) {
            match (method.is_repeated(&name), fields.get_mut(&*name)) {
                (Some(true), Some(Value::Array(values))) => values.push(value.into()),
                (Some(true), _) => _ = fields.insert(name.into(), json!([value])),
                (Some(false), _) => _ = fields.insert(name.into(), value.into()),
                (None, _) => {}
            }
        }
        fields.extend(in_path.map(|(name, value)| {
            (name.into(), percent_encoding::percent_decode_str(value).decode_utf8_lossy().into())
        }));
        Json { api, caller }.call(method.name, fields.into()).await
    };
    match outcome.await {
        Ok(reply) => json_reply(StatusCode::OK, &reply),
        Err(error @ (Error::Forbidden(_) | Error::Refused(_))) => http_error(StatusCode::FORBIDDEN, error),
        Err(error @ Error::NoBucket(_)) => http_error(StatusCode::NOT_FOUND, error),
        Err(Error::Store(error @ log::Error::DiskFull(_))) => http_error(StatusCode::INSUFFICIENT_STORAGE, error),
        Err(Error::Store(error @ log::Error::Closed)) => http_error(StatusCode::SERVICE_UNAVAILABLE, error),
        Err(Error::Store(error)) => http_error(StatusCode::INTERNAL_SERVER_ERROR, error),
        Err(error) => json_reply(StatusCode::OK, &json!({ "error": error.to_item() })),
    }
}

/// Counts the commas that are not in strings.
fn count_values(text: &str) -> usize {
    let (mut is_in_string, mut is_escaped) = (false, false);
    let is_separator = |&byte: &u8| {
        is_in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        !is_in_string && matches!(byte, b',' | b'[' | b'{')
    };
    text.bytes().filter(is_separator).count()
}

fn object(data: &[u8]) -> Result<Map<String, Value>, Error> {
    let wrong = |why: String| Error::Invalid(format!("the body is not a JSON object: {why}"));
    let text = decode_file(data).map_err(wrong)?;
    if count_values(&text) > MAX_VALUES {
        return Err(Error::Invalid(format!("the body has more than {MAX_VALUES} values")));
    }
    if matches!(text.trim(), "" | "null") {
        Ok(Map::new())
    } else {
        serde_json::from_str(&text).map_err(|error| wrong(error.to_string()))
    }
}

/// Numbers and truth values may come as text, and null stands for a field that is not set.
fn typed(name: &str, value: Value) -> Result<Value, Error> {
    let wrong = |what: &str| Error::Invalid(format!("{name} must be {what}"));
    match (Kind::of(name), value) {
        (Kind::Text, value) => Ok(value),
        (Kind::Boolean, Value::String(text)) => {
            text.to_ascii_lowercase().parse::<bool>().map(Value::from).map_err(|_| wrong("true or false"))
        }
        (Kind::Boolean, value) => value.as_bool().map(Value::from).ok_or_else(|| wrong("true or false")),
        (_, value) => {
            // Python's times are floats, and exact up to here.
            let whole =
                value.as_f64().filter(|number| number.abs() < 9e15 && name.contains("_ts")).map(|number| number as i64);
            let number = value.as_i64().or(whole).or_else(|| value.as_str()?.trim().parse().ok());
            number.map(Value::from).ok_or_else(|| wrong("a whole number of 64 bits"))
        }
    }
}

fn request<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    let Value::Object(fields) = value else { return Err(Error::Invalid("the item is not a JSON object".into())) };
    let mut checked = Map::new();
    for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
        if name == "pubsub_callback" {
            return Err(Error::Invalid("pubsub_callback is not supported; poll the build, or watch it by gRPC".into()));
        }
        let is_list = matches!(name.as_str(), "tags" | "new_tags" | "tag") || name == "bucket" && value.is_array();
        let is_text = if is_list {
            value.as_array().is_some_and(|all| all.iter().all(Value::is_string))
        } else {
            value.is_string()
        };
        if KNOWN_TEXT.split(' ').any(|known| known == name) && !is_text {
            return Err(Error::Invalid(format!(
                "{} must be {}",
                quote(&name),
                if is_list { "a list of strings" } else { "a string" }
            )));
        }
        checked.insert(if name == "build_id" { "id".into() } else { name.clone() }, typed(&name, value)?);
    }
    serde_json::from_value(checked.into()).map_err(|error| Error::Invalid(error.to_string()))
}

fn items(fields: &mut Value, name: &str) -> Result<Vec<Value>, Error> {
    match fields[name].take() {
        Value::Null => Ok(Vec::new()),
        Value::Array(items) => check_batch(items.len()).map(|()| items),
        _ => Err(Error::Invalid(format!("{name} must be a list"))),
    }
}

#[derive(Clone, Copy)]
struct Json<'a> {
    api: &'a Api,
    caller: &'a Arc<Caller>,
}

impl Json<'_> {
    fn build(self, build: Build) -> Value {
        build.to_json(self.api.queue.json_in_microseconds)
    }

    fn page(self, Builds { builds, next_cursor }: Builds) -> Value {
        let mut page = json!({ "builds": builds.into_iter().map(|build| self.build(build)).collect::<Value>() });
        if !next_cursor.is_empty() {
            page["next_cursor"] = next_cursor.into();
        }
        page
    }

    /// Each result repeats the field `echoed` of its item.
    async fn batch(self, name: Name, items: Vec<Value>, echoed: &'static str) -> Value {
        let echo = |item: &Value| {
            let value = item.get(echoed).filter(|value| value.is_string() || value.is_number())?;
            Some((echoed.to_owned(), value.as_str().map_or_else(|| value.to_string(), String::from).into()))
        };
        let echoes: Vec<_> = items.iter().map(echo).collect();
        let outcomes = run_batch(items.into_iter().map(|item| self.one_build(name, item)).collect()).await;
        let result = |(echo, outcome): (Option<(String, Value)>, Result<Build, Error>)| {
            let (field, value) = match outcome {
                Ok(build) if name == Name::Heartbeat => {
                    ("lease_expiration_ts", self.build(build)["lease_expiration_ts"].take())
                }
                Ok(build) => ("build", self.build(build)),
                Err(error) => ("error", json!(error.to_item())),
            };
            echo.into_iter().chain([(field.into(), value)]).collect::<Map<_, _>>()
        };
        json!({ "results": echoes.into_iter().zip(outcomes).map(result).collect::<Vec<_>>() })
    }

    async fn one_build(self, name: Name, fields: Value) -> Result<Build, Error> {
        let (queue, caller) = (&self.api.queue, self.caller);
        match name {
            Name::Put => queue.put(caller, request(fields)?).await,
            Name::Cancel => queue.cancel(caller, request(fields)?).await,
            Name::Lease => queue.lease(caller, request(fields)?).await,
            Name::Start => queue.start(caller, request(fields)?).await,
            Name::Heartbeat => queue.heartbeat(caller, request(fields)?).await,
            Name::Succeed => queue.succeed(caller, request(fields)?).await,
            Name::Fail => queue.fail(caller, request(fields)?).await,
            Name::Retry => queue.retry(caller, request(fields)?).await,
            Name::Reset => queue.reset(caller, request(fields)?).await,
            _ => queue.get(caller, request(fields)?).await,
        }
    }

    async fn call(self, name: Name, mut fields: Value) -> Result<Value, Error> {
        let (queue, caller) = (&self.api.queue, self.caller);
        Ok(match name {
            Name::Search => self.page(queue.search(caller, request(fields)?).await?),
            Name::Peek => self.page(queue.peek(caller, request(fields)?).await?),
            Name::PutBatch => self.batch(Name::Put, items(&mut fields, "builds")?, "client_operation_id").await,
            Name::HeartbeatBatch => self.batch(Name::Heartbeat, items(&mut fields, "heartbeats")?, "build_id").await,
            Name::CancelBatch => {
                let (ids, details) = (items(&mut fields, "build_ids")?, fields["result_details_json"].take());
                if !details.is_null() {
                    check_cancel_batch(
                        ids.len(),
                        details
                            .as_str()
                            .ok_or_else(|| Error::Invalid("result_details_json must be a string".into()))?,
                    )?;
                }
                let items =
                    ids.into_iter().map(|id| json!({ "build_id": id, "result_details_json": details })).collect();
                self.batch(Name::Cancel, items, "build_id").await
            }
            Name::GetBucket => {
                let mut bucket = json!(queue.get_bucket(caller, request(fields)?).await?);
                bucket
                    .as_object_mut()
                    .into_iter()
                    .for_each(|fields| fields.retain(|_, value| value != "" && value != false));
                bucket
            }
            Name::Pause => json!(queue.pause(caller, request(fields)?).await?),
            Name::DeleteManyBuilds => json!(queue.delete_many_builds(caller, request(fields)?).await?),
            _ => json!({ "build": self.build(self.one_build(name, fields).await?) }),
        })
    }
}
