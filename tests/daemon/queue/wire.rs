//! The queue's gRPC messages, written by hand and carried as the JSON API has them, so that one test fits both.

use crate::support::*;
use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};
use serde_json::{Value, json};
use tonic::Streaming;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

const LEASE: &str = "lease_expiration_ts lease_duration_ms";

/// The fields of a method's request or of a message, in the order of their numbers.
fn fields(message: &str) -> String {
    match message {
        "put" | "put_batch.builds" => {
            format!("bucket tags parameters_json client_operation_id {LEASE} canary_preference experimental")
        }
        "put_batch" => "builds".into(),
        "get" | "watch" => "id".into(),
        "search" => "bucket tag status result failure_reason cancelation_reason created_by retry_of creation_ts_low \
            creation_ts_high canary include_experimental max_builds start_cursor"
            .into(),
        "cancel" => "id result_details_json".into(),
        "cancel_batch" => "build_ids result_details_json".into(),
        "peek" => "bucket max_builds start_cursor".into(),
        "lease" => format!("id {LEASE}"),
        "take" => "bucket lease_duration_ms".into(),
        "start" => "id lease_key url canary".into(),
        "heartbeat" => format!("id lease_key {LEASE}"),
        "heartbeat_batch" => "heartbeats".into(),
        "heartbeat_batch.heartbeats" => format!("build_id lease_key {LEASE}"),
        "succeed" | "fail" => "id lease_key result_details_json url new_tags failure_reason".into(),
        "retry" => format!("id client_operation_id {LEASE}"),
        "reset" => "id lease_key".into(),
        "pause" => "bucket is_paused".into(),
        "get_bucket" => "bucket".into(),
        "delete_many_builds" => "bucket status tag created_by".into(),
        "build" | "builds" => "id bucket tags parameters_json status result failure_reason cancelation_reason \
            result_details_json url lease_key lease_expiration_ts created_by created_ts status_changed_ts started_ts \
            completed_ts updated_ts utcnow_ts retry_of project canary_preference canary experimental correlated_id"
            .into(),
        "page" => "builds next_cursor".into(),
        "batch" => "results".into(),
        "results" => "build error".into(),
        "error" => "reason message".into(),
        "bucket" => "name project_id config_file_content config_file_url config_file_rev is_paused".into(),
        _ => panic!("there is no message {message}"),
    }
}

fn encode(message: &str, value: &Value) -> Vec<u8> {
    let (fields, mut out) = (fields(message), Vec::new());
    for (name, value) in value.as_object().unwrap() {
        let tag = fields.split(' ').position(|it| it == name).unwrap_or_else(|| panic!("no {message}.{name}")) + 1;
        let is_number =
            ["id", "build_id", "build_ids", "lease_key", "retry_of"].contains(&&**name) || name.contains("_ts");
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            let content = match item {
                Value::Null => continue,
                Value::String(text) if is_number => Ok(text.parse().unwrap()),
                Value::String(text) => Err(text.clone().into_bytes()),
                Value::Bool(truth) => Ok(i64::from(*truth)),
                Value::Number(number) => Ok(number.as_i64().unwrap()),
                _ => Err(encode(&format!("{message}.{name}"), item)),
            };
            encode_key(
                tag as u32,
                if content.is_ok() { WireType::Varint } else { WireType::LengthDelimited },
                &mut out,
            );
            encode_varint(content.as_ref().map_or_else(|bytes| bytes.len() as u64, |number| *number as u64), &mut out);
            out.extend(content.err().unwrap_or_default());
        }
    }
    out
}

fn decode(message: &str, mut bytes: Bytes) -> Value {
    let (fields, mut object) = (fields(message), json!({}));
    while bytes.has_remaining() {
        let ((tag, wire_type), number) = (decode_key(&mut bytes).unwrap(), decode_varint(&mut bytes).unwrap());
        let name = fields.split(' ').nth(tag as usize - 1).unwrap_or_else(|| panic!("no field {tag} in {message}"));
        let value = match name {
            "canary" | "experimental" | "is_paused" => json!(number != 0),
            _ if wire_type == WireType::Varint => json!((number as i64).to_string()),
            "build" | "builds" | "results" | "error" => decode(name, bytes.split_to(number as usize)),
            _ => json!(str::from_utf8(&bytes.split_to(number as usize)).unwrap()),
        };
        match &mut object[name] {
            Value::Array(values) => values.push(value),
            field if ["tags", "builds", "results"].contains(&name) => *field = json!([value]),
            field => *field = value,
        }
    }
    object
}

/// It holds the method's name.
#[derive(Clone)]
struct Wire(String);

impl Codec for Wire {
    type Encode = Value;
    type Decode = Value;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        self.clone()
    }

    fn decoder(&mut self) -> Self {
        self.clone()
    }
}

impl Encoder for Wire {
    type Item = Value;
    type Error = Status;

    fn encode(&mut self, request: Value, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&encode(&self.0, &request));
        Ok(())
    }
}

impl Decoder for Wire {
    type Item = Value;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<Value>, Status> {
        let reply = match self.0.as_str() {
            "search" | "peek" => "page",
            "get_bucket" => "bucket",
            method if method.ends_with("_batch") => "batch",
            _ => "build",
        };
        Ok(Some(decode(reply, bytes.copy_to_bytes(bytes.remaining()))))
    }
}

/// `method` is named as in the JSON API.
pub async fn stream(client: &Client, method: &str, request: Value) -> Result<Streaming<Value>, Status> {
    let name: String = method.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect();
    let mut grpc = tonic::client::Grpc::new(client.channel.clone());
    grpc.ready().await.unwrap();
    let path = format!("/buildyard.v1.Queue/{name}").parse().unwrap();
    Ok(grpc.server_streaming(client.request(request), path, Wire(method.into())).await?.into_inner())
}

pub async fn call(client: &Client, method: &str, request: Value) -> Result<Value, Status> {
    Ok(within(method, stream(client, method, request).await?.message()).await?.expect("a reply"))
}
