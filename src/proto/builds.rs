//! A queued build as JSON, for the API and the command line alike.

use super::buildyard::Build;
use serde_json::Value;

impl Build {
    /// Without the fields that are not set. Numbers are strings, since ids are too long for JavaScript.
    pub fn to_json(&self, in_microseconds: bool) -> Value {
        let mut fields = serde_json::json!(self);
        let convert = |name: &String, value: &mut Value| {
            if let Some(number) = value.as_i64().filter(|&number| number != 0) {
                *value =
                    if in_microseconds && name.ends_with("_ts") { number * 1000 } else { number }.to_string().into();
            }
            *value != 0 && *value != "" && *value != false && *value != Value::Array(Vec::new())
        };
        fields.as_object_mut().into_iter().for_each(|fields| fields.retain(convert));
        fields
    }
}
