//! A queued build as JSON, for the API and the command line alike.

use super::buildyard::Build;
use serde_json::Value;

/// The unit of the times in a build's JSON.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeUnit {
    Milliseconds,
    Microseconds,
}

impl Build {
    /// The build as JSON, without the fields that are not set. Numbers are strings, since ids are too long for
    /// JavaScript.
    pub fn to_json(&self, time_unit: TimeUnit) -> Value {
        let mut json = serde_json::json!(self);
        let Some(fields) = json.as_object_mut() else { return json };
        fields.retain(|_, value| is_set(value));
        for (name, value) in fields {
            let Some(mut number) = value.as_i64() else { continue };
            if time_unit == TimeUnit::Microseconds && name.ends_with("_ts") {
                number *= 1000;
            }
            *value = number.to_string().into();
        }
        json
    }
}

/// Whether a field has another value than protobuf's default.
fn is_set(value: &Value) -> bool {
    let is_empty_list = value.as_array().is_some_and(Vec::is_empty);
    *value != 0 && *value != "" && *value != false && !is_empty_list
}
