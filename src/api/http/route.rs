//! The routes of the HTTP API: what a path means, and the permission that it needs.

use super::errors::Failure;
use crate::access::Need;
use crate::base::text::quote;
use crate::cache::{ActionKey, Hash, Instance};
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

/// First segments that belong to other routes, and so begin no instance name.
pub const RESERVED_SEGMENTS: [&str; 5] = ["kv", "_ah", "metrics", "invocations", "ui"];

pub enum Route {
    Metrics,
    Blob(Hash),
    Action(ActionKey),
    /// An opaque value, with its decoded path below `/kv/`.
    Value(Vec<u8>),
    /// The queue's JSON API, with the path below `/_ah/`.
    Queue(String),
}

impl Route {
    pub fn parse(full_path: &str) -> Result<Self, Failure> {
        let path = full_path.trim_start_matches('/');
        match path.split_once('/').unwrap_or((path, "")) {
            ("metrics", "") => return Ok(Self::Metrics),
            ("kv", name) => return Ok(Self::Value(percent_decode_str(name).collect())),
            ("_ah", rest) => return Ok(Self::Queue(rest.into())),
            (first, _) if RESERVED_SEGMENTS.contains(&first) => return Err(not_found(full_path)),
            _ => {}
        }

        // What is left has the form [INSTANCE/]KIND/HASH.
        let (rest, hash) = path.rsplit_once('/').ok_or_else(|| not_found(full_path))?;
        let (instance, kind) = rest.rsplit_once('/').unwrap_or(("", rest));
        if kind != "cas" && kind != "ac" {
            return Err(not_found(full_path));
        }
        let Ok(instance) = percent_decode_str(instance).decode_utf8() else {
            return Err(Failure::new(StatusCode::BAD_REQUEST, "the instance name is not UTF-8"));
        };
        let instance = Instance::parse(&instance)?;
        let hash = Hash::parse(None, hash)?;
        if kind == "cas" { Ok(Self::Blob(hash)) } else { Ok(Self::Action(ActionKey { instance, hash, size: None })) }
    }

    /// The route's name in metrics and in the log.
    pub fn label(&self, method: &Method) -> &'static str {
        let (reading, writing) = match self {
            Self::Metrics => return "GET /metrics",
            Self::Blob(_) => ("GET /cas", "PUT /cas"),
            Self::Action(_) => ("GET /ac", "PUT /ac"),
            Self::Value(_) => ("GET /kv", "PUT /kv"),
            Self::Queue(_) => ("GET /_ah", "PUT /_ah"),
        };
        if only_reads(method) { reading } else { writing }
    }

    pub fn need(&self, method: &Method) -> Need {
        match self {
            Self::Metrics => Need::Read,
            Self::Blob(_) if only_reads(method) => Need::ReadBlobs,
            Self::Blob(_) => Need::WriteBlobs,
            Self::Action(_) | Self::Value(_) if only_reads(method) => Need::Read,
            Self::Action(_) | Self::Value(_) => Need::Write,
            Self::Queue(_) => Need::BucketRole,
        }
    }
}

fn only_reads(method: &Method) -> bool {
    method.is_safe() || method == "PROPFIND"
}

fn not_found(path: &str) -> Failure {
    let path = quote(path);
    let message =
        format!("there is nothing at {path}; the cache is at /[INSTANCE/]cas/HASH, /[INSTANCE/]ac/HASH and /kv/NAME");
    Failure::new(StatusCode::NOT_FOUND, message)
}
