//! Turns the JSON and the parameters that a client sends into the queue's request messages.

use super::fields::FieldType;
use super::methods::{Method, MethodMatch};
use crate::base::text::{decode_file, quote};
use crate::queue::{Error, check_batch};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use url::form_urlencoded;

/// The most values in a request. A value of two bytes takes a hundred in memory. A full batch with all its tags has
/// fewer.
const MAX_VALUES: usize = 300_000;
/// Below this, a float holds every whole number exactly.
const MAX_EXACT_FLOAT: f64 = 9e15;

/// The fields that must hold text. Fields that we do not know are ignored, as Buildbucket does.
const TEXT_FIELDS: [&str; 9] = [
    "bucket",
    "tags",
    "new_tags",
    "parameters_json",
    "client_operation_id",
    "canary_preference",
    "url",
    "result_details_json",
    "failure_reason",
];

/// The parts of a request that can hold fields, besides its path. Any of them may be empty.
pub struct RawFields<'a> {
    pub json: &'a [u8],
    pub query: &'a [u8],
    /// More of the query, which came as the body.
    pub form: &'a [u8],
}

/// Gathers a request's fields in one object. The query wins over the body, and the path over both.
pub fn gather_fields(found: &MethodMatch<'_>, raw: &RawFields<'_>) -> Result<Value, Error> {
    let mut fields = parse_object(raw.json)?;
    let parameters = form_urlencoded::parse(raw.query).chain(form_urlencoded::parse(raw.form));
    for (name, value) in parameters.take(MAX_VALUES) {
        add_parameter(&mut fields, found.method, &name, value.into());
    }
    if let Some(parameter) = &found.path_parameter {
        let value = percent_decode_str(parameter.value).decode_utf8_lossy();
        fields.insert(parameter.name.into(), value.into());
    }
    Ok(fields.into())
}

/// Adds one parameter of the query to `fields`, unless the method has no such parameter.
fn add_parameter(fields: &mut Map<String, Value>, method: &Method, name: &str, value: Value) {
    let Some(parameter) = method.query_parameter(name) else { return };
    if !parameter.is_repeated {
        fields.insert(name.into(), value);
    } else if let Some(Value::Array(values)) = fields.get_mut(name) {
        values.push(value);
    } else {
        fields.insert(name.into(), json!([value]));
    }
}

/// Parses a body. An empty one, or null, is an object without fields.
fn parse_object(data: &[u8]) -> Result<Map<String, Value>, Error> {
    let not_an_object = |why: String| Error::Invalid(format!("the body is not a JSON object: {why}"));
    let text = decode_file(data).map_err(not_an_object)?;
    if count_values(&text) > MAX_VALUES {
        return Err(Error::Invalid(format!("the body has more than {MAX_VALUES} values")));
    }
    if matches!(text.trim(), "" | "null") {
        return Ok(Map::new());
    }
    serde_json::from_str(&text).map_err(|error| not_an_object(error.to_string()))
}

/// Estimates the number of values in JSON without parsing it, from the commas and opening brackets outside strings.
fn count_values(json: &str) -> usize {
    let mut count = 0;
    let mut is_in_string = false;
    let mut is_escaped = false;
    for byte in json.bytes() {
        match byte {
            b'"' if !is_escaped => is_in_string = !is_in_string,
            b',' | b'[' | b'{' if !is_in_string => count += 1,
            _ => {}
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    count
}

/// Takes the list `name` out of a batch's fields.
pub fn take_batch_items(fields: &mut Value, name: &str) -> Result<Vec<Value>, Error> {
    match fields[name].take() {
        Value::Null => Ok(Vec::new()),
        Value::Array(items) => {
            check_batch(items.len())?;
            Ok(items)
        }
        _ => Err(Error::Invalid(format!("{name} must be a list"))),
    }
}

/// Makes a request message from an object's fields. Null stands for a field that is not set.
pub fn parse_request<T: DeserializeOwned>(object: Value) -> Result<T, Error> {
    let Value::Object(fields) = object else { return Err(Error::Invalid("the item is not a JSON object".into())) };
    let mut checked = Map::new();
    for (name, value) in fields {
        if value.is_null() {
            continue;
        }
        if name == "pubsub_callback" {
            return Err(Error::Invalid("pubsub_callback is not supported; poll the build, or watch it by gRPC".into()));
        }
        if TEXT_FIELDS.contains(&name.as_str()) {
            check_text(&name, &value)?;
        }
        let value = convert(&name, value)?;
        // The items of a batch have their own name for a build's id.
        let name = if name == "build_id" { "id".into() } else { name };
        checked.insert(name, value);
    }
    serde_json::from_value(checked.into()).map_err(|error| Error::Invalid(error.to_string()))
}

/// Checks that a field holds a string, or a list of them if it is a list. serde's own error would not name the field.
fn check_text(name: &str, value: &Value) -> Result<(), Error> {
    let is_list = matches!(name, "tags" | "new_tags") || (name == "bucket" && value.is_array());
    if is_list {
        let is_all_text = value.as_array().is_some_and(|items| items.iter().all(Value::is_string));
        if !is_all_text {
            return Err(Error::Invalid(format!("{} must be a list of strings", quote(name))));
        }
    } else if !value.is_string() {
        return Err(Error::Invalid(format!("{} must be a string", quote(name))));
    }
    Ok(())
}

/// Gives a value the type of its field, since numbers and booleans may come as text.
fn convert(name: &str, value: Value) -> Result<Value, Error> {
    let must_be = |what: &str| Error::Invalid(format!("{name} must be {what}"));
    match FieldType::of(name) {
        FieldType::Text => Ok(value),
        FieldType::Boolean => {
            let boolean = to_boolean(&value).ok_or_else(|| must_be("true or false"))?;
            Ok(boolean.into())
        }
        FieldType::Int64 | FieldType::Int32 => {
            let number = to_integer(name, &value).ok_or_else(|| must_be("a whole number of 64 bits"))?;
            Ok(number.into())
        }
    }
}

fn to_boolean(value: &Value) -> Option<bool> {
    match value {
        Value::String(text) => text.to_ascii_lowercase().parse().ok(),
        other => other.as_bool(),
    }
}

fn to_integer(name: &str, value: &Value) -> Option<i64> {
    if let Some(text) = value.as_str() {
        return text.trim().parse().ok();
    }
    if let Some(number) = value.as_i64() {
        return Some(number);
    }
    // Python's times are floats.
    let float = value.as_f64()?;
    let is_time = name.contains("_ts");
    if is_time && float.abs() < MAX_EXACT_FLOAT { Some(float as i64) } else { None }
}
