//! A client for both faces of the queue.

use super::wire;
pub use crate::support::*;
pub use serde_json::{Value, json};
use std::time::SystemTime;

pub const API: &str = "/_ah/api/buildbucket/v1";
pub const URL: &str = "https://ci.example/builds/1";
pub const HOUR: i64 = 3_600_000;
pub const INVALID: &str = "INVALID_INPUT";
pub const EXPIRED: &str = "LEASE_EXPIRED";
pub const COMPLETED: &str = "BUILD_IS_COMPLETED";
pub const NOT_FOUND: &str = "BUILD_NOT_FOUND";
pub const CANNOT_LEASE: &str = "CANNOT_LEASE_BUILD";
/// These three are not reasons of the API.
pub const OK: &str = "OK";
pub const FORBIDDEN: &str = "403";
pub const NO_BUCKET: &str = "404";

/// Anyone may do everything in the buckets `try` and `ci`. `first` goes before their tables.
pub fn open(first: &str) -> String {
    let bucket = |name| format!("[[queue.buckets]]\nname = '{name}'\nacls = [{{ role = 'WRITER', group = '*' }}]\n");
    format!("{first}\n{}{}", bucket("try"), bucket("ci"))
}

pub async fn start() -> (Daemon, Queue) {
    start_on(Home::new(), "").await
}

pub async fn start_on(home: Home, settings: &str) -> (Daemon, Queue) {
    let daemon = home.start_with(&open(settings), &[]).await;
    let queue = Queue::json(&daemon);
    (daemon, queue)
}

/// Runs a test for each face, on a daemon of its own.
pub async fn on_both_faces(test: impl AsyncFn(&Queue)) {
    for is_grpc in [false, true] {
        let (daemon, json) = start().await;
        eprintln!("through {}", if is_grpc { "gRPC" } else { "JSON" });
        test(&if is_grpc { Queue::grpc(&daemon).await } else { json }).await;
    }
}

pub fn from_now(ms: i64) -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 + ms
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

#[track_caller]
pub fn number(value: &Value) -> i64 {
    text(value).parse().unwrap()
}

pub fn list(value: &Value) -> Vec<Value> {
    value.as_array().cloned().unwrap_or_default()
}

pub fn ids<'a>(builds: impl IntoIterator<Item = &'a Value>) -> Vec<i64> {
    builds.into_iter().map(|build| number(&build["id"])).collect()
}

pub fn merged(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

/// Null stands for a field that must be absent.
#[track_caller]
pub fn assert_has(object: &Value, fields: Value) {
    for (name, value) in fields.as_object().unwrap() {
        assert_eq!(&object[name], value, "{name} of {object}");
    }
}

/// The request of a build's holder, with more fields.
pub fn held(build: &Value, more: Value) -> Value {
    merged(json!({"id": build["id"], "lease_key": build["lease_key"]}), more)
}

/// The reason of each item of a batch, or [`OK`].
pub fn reasons(batch: &Value) -> Vec<&str> {
    batch["results"].as_array().unwrap().iter().map(|it| it["error"]["reason"].as_str().unwrap_or(OK)).collect()
}

#[derive(Clone)]
pub struct Queue {
    address: String,
    token: Option<String>,
    grpc: Option<Client>,
}

impl Queue {
    pub fn json(daemon: &Daemon) -> Self {
        Self { address: daemon.address().into(), token: None, grpc: None }
    }

    pub async fn grpc(daemon: &Daemon) -> Self {
        Self { grpc: Some(daemon.client().await), ..Self::json(daemon) }
    }

    pub fn token(&self, token: &str) -> Self {
        Self { token: Some(token.into()), grpc: self.grpc.as_ref().map(|client| client.token(token)), ..self.clone() }
    }

    async fn by_json(&self, method: &str, mut request: Value) -> Result<Value, String> {
        let (verb, path) = match method {
            "put" => ("PUT", "builds"),
            "put_batch" => ("PUT", "builds/batch"),
            "get" => ("GET", "builds/{id}"),
            "search" | "peek" => ("GET", method),
            "cancel_batch" => ("POST", "builds/cancel"),
            "heartbeat_batch" => ("POST", "heartbeat"),
            "retry" => ("PUT", "builds/{id}/retry"),
            "delete_many_builds" => ("POST", "bucket/{bucket}/delete"),
            "get_bucket" => ("GET", "buckets/{bucket}"),
            "pause" => ("POST", "buckets/{bucket}/pause"),
            _ => ("POST", &*format!("builds/{{id}}/{method}")),
        };
        let escaped = |value: &Value| -> String {
            let plain = value.as_str().map_or_else(|| value.to_string(), String::from);
            url::form_urlencoded::byte_serialize(plain.as_bytes()).collect()
        };
        let (fields, mut target) = (request.as_object_mut().unwrap(), format!("{API}/{path}?alt=json"));
        fields.retain(|name, value| {
            let place = format!("{{{name}}}");
            target = target.replace(&place, &escaped(value));
            !path.contains(&place) && !value.is_null()
        });
        if verb == "GET" || path.starts_with("bucket") {
            for (name, value) in std::mem::take(fields) {
                for item in value.as_array().unwrap_or(&vec![value.clone()]) {
                    target += &format!("&{name}={}", escaped(item));
                }
            }
        }
        let body = if fields.is_empty() { String::new() } else { request.to_string() };
        let mut http = Http::new(&self.address).with("content-type", "application/json");
        if let Some(token) = &self.token {
            http = http.with("authorization", format!("Bearer {token}"));
        }
        let reply = http.send(verb, &target, body.as_bytes()).await;
        if reply.status != 200 {
            return Err(reply.status.to_string());
        }
        let reply: Value = serde_json::from_slice(&reply.body).unwrap();
        let Some(error) = reply.get("error") else { return Ok(reply.get("build").unwrap_or(&reply).clone()) };
        assert!(!text(&error["message"]).is_empty() && reply.get("build").is_none(), "{reply}");
        Err(text(&error["reason"]).into())
    }

    /// A build comes without its wrapping. The error is the reason.
    pub async fn try_call(&self, method: &str, request: Value) -> Result<Value, String> {
        let Some(client) = &self.grpc else { return self.by_json(method, request).await };
        wire::call(client, method, request).await.map_err(|status| {
            let reason = status.message().split(": ").next().unwrap();
            match (status.code(), reason) {
                (Code::InvalidArgument, INVALID)
                | (Code::NotFound, NOT_FOUND)
                | (Code::FailedPrecondition, EXPIRED | COMPLETED | CANNOT_LEASE) => reason.into(),
                (Code::PermissionDenied, _) => FORBIDDEN.into(),
                (Code::NotFound, _) => NO_BUCKET.into(),
                _ => status.to_string(),
            }
        })
    }

    pub async fn call(&self, method: &str, request: Value) -> Value {
        let shown = format!("{method} {:.200}", request.to_string());
        self.try_call(method, request).await.unwrap_or_else(|reason| panic!("{shown}: {reason}"))
    }

    pub async fn expect(&self, method: &str, request: Value, expected: &str) {
        let shown = format!("{method} {:.200}", request.to_string());
        assert_eq!(self.try_call(method, request).await.err().as_deref().unwrap_or(OK), expected, "{shown}");
    }

    /// Into `try`, unless the fields name a bucket.
    pub async fn put(&self, fields: Value) -> Value {
        self.call("put", merged(json!({"bucket": "try"}), fields)).await
    }

    /// A new build that is "free", "leased", "started", "succeeded", "failed" or "canceled". All but the first come
    /// with the key of their lease.
    pub async fn build(&self, state: &str) -> Value {
        let build = self.put(json!({"lease_expiration_ts": (state != "free").then(|| from_now(HOUR))})).await;
        if !["free", "leased"].contains(&state) {
            self.call("start", held(&build, json!({"url": URL}))).await;
        }
        match state {
            "succeeded" => self.call("succeed", held(&build, json!({}))).await,
            "failed" => self.call("fail", held(&build, json!({}))).await,
            "canceled" => self.call("cancel", json!({"id": build["id"]})).await,
            _ => Value::Null,
        };
        build
    }

    /// Without the server's clock, so that two can be compared.
    pub async fn get(&self, build: &Value) -> Value {
        merged(self.call("get", json!({"id": build["id"]})).await, json!({"utcnow_ts": null}))
    }

    /// The word that [`Self::build`] takes.
    pub async fn state(&self, build: &Value) -> &'static str {
        let build = self.get(build).await;
        match (text(&build["status"]), build["result"].as_str(), build["lease_expiration_ts"].is_string()) {
            ("SCHEDULED", None, false) => "free",
            ("SCHEDULED", None, true) => "leased",
            ("STARTED", None, true) => "started",
            ("COMPLETED", Some("SUCCESS"), false) => "succeeded",
            ("COMPLETED", Some("FAILURE"), false) => "failed",
            ("COMPLETED", Some("CANCELED"), false) => "canceled",
            _ => panic!("a build in no known state: {build}"),
        }
    }

    pub async fn await_state(&self, build: &Value, state: &str) -> Value {
        eventually(&format!("a build that is {state}"), async || self.state(build).await == state).await;
        self.get(build).await
    }

    /// Follows the cursors of search or peek.
    pub async fn pages(&self, method: &str, mut request: Value) -> Vec<Vec<Value>> {
        let mut pages = Vec::new();
        loop {
            let page = self.call(method, request.clone()).await;
            pages.push(list(&page["builds"]));
            let Some(cursor) = page.get("next_cursor") else { return pages };
            request["start_cursor"] = cursor.clone();
        }
    }

    pub async fn found(&self, method: &str, request: Value) -> Vec<i64> {
        ids(&self.pages(method, request).await.concat())
    }

    pub async fn waiting(&self) -> Vec<i64> {
        self.found("peek", json!({"bucket": "try"})).await
    }

    /// Every build, without the server's clock.
    pub async fn all(&self) -> Vec<Value> {
        let pages = self.pages("search", json!({"include_experimental": true, "max_builds": 100})).await;
        pages.concat().into_iter().map(|build| merged(build, json!({"utcnow_ts": null}))).collect()
    }
}
