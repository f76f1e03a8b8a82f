//! The JSON of DataBuild's messages, where build.rs cannot derive it.

use super::databuild::build_event::EventType;
use super::databuild::*;
use serde::{Deserialize, Deserializer, Serializer, de};
use serde_json::Value;

/// Makes a module for `#[serde(with)]` that writes a value of an enum as its name, and reads its name or number.
macro_rules! enum_by_name {
    ($module:ident, $kind:ident) => {
        pub mod $module {
            use super::*;

            pub fn serialize<S: Serializer>(number: &i32, serializer: S) -> Result<S::Ok, S::Error> {
                let value = $kind::try_from(*number).unwrap_or_default();
                serializer.serialize_str(value.as_str_name())
            }

            pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i32, D::Error> {
                let given = Value::deserialize(deserializer)?;
                match parse_enum(&given, $kind::from_str_name) {
                    Some(value) => Ok(value.into()),
                    None => Err(de::Error::custom(format!("{given} is not a {}", stringify!($kind)))),
                }
            }
        }
    };
}

enum_by_name!(request_status, BuildRequestStatus);
enum_by_name!(partition_status, PartitionStatus);
enum_by_name!(job_status, JobStatus);
enum_by_name!(dep_type, DepType);

/// The value of an enum that is given by its name, in any case, or by its number.
fn parse_enum<E: TryFrom<i32>>(given: &Value, from_name: fn(&str) -> Option<E>) -> Option<E> {
    if let Some(name) = given.as_str() {
        return from_name(&name.to_ascii_uppercase());
    }
    let number = i32::try_from(given.as_i64()?).ok()?;
    E::try_from(number).ok()
}

/// Reads null as the default value, because Go writes an empty list so.
pub fn or_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// Reads text that is given alone, or as the field `field` of an object.
fn wrapped_text<'de, D: Deserializer<'de>>(deserializer: D, field: &str) -> Result<String, D::Error> {
    let given = Value::deserialize(deserializer)?;
    match given.get(field).unwrap_or(&given) {
        Value::String(text) => Ok(text.clone()),
        _ => Err(de::Error::custom(format!("expected text, or {{\"{field}\": text}}"))),
    }
}

impl<'de> Deserialize<'de> for PartitionRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { str: wrapped_text(deserializer, "str")? })
    }
}

impl<'de> Deserialize<'de> for JobLabel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { label: wrapped_text(deserializer, "label")? })
    }
}

impl<'de> Deserialize<'de> for DataDep {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Kind(#[serde(with = "dep_type")] i32);
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, expecting = "an input, such as {\"partition_ref\": {\"str\": \"a\"}}")]
        struct Written {
            #[serde(alias = "depType")]
            dep_type: Option<Kind>,
            #[serde(alias = "depTypeCode")]
            dep_type_code: Option<Kind>,
            #[serde(alias = "depTypeName")]
            dep_type_name: Option<Kind>,
            #[serde(alias = "partitionRef")]
            partition_ref: PartitionRef,
        }
        let written = Written::deserialize(deserializer)?;
        let kind = written.dep_type.or(written.dep_type_code).or(written.dep_type_name);
        let dep_type = kind.map_or(0, |Kind(number)| number);
        Ok(Self { dep_type, partition_ref: Some(written.partition_ref) })
    }
}

impl<'de> Deserialize<'de> for BuildEvent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Default, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "an event")]
        struct Written {
            event_id: String,
            timestamp: i64,
            build_request_id: String,
            build_request_event: Option<BuildRequestEvent>,
            partition_event: Option<PartitionEvent>,
            job_event: Option<JobEvent>,
            delegation_event: Option<DelegationEvent>,
        }
        let written = Written::deserialize(deserializer)?;
        let kinds = [
            written.build_request_event.map(EventType::BuildRequestEvent),
            written.partition_event.map(EventType::PartitionEvent),
            written.job_event.map(EventType::JobEvent),
            written.delegation_event.map(EventType::DelegationEvent),
        ];
        let mut kinds = kinds.into_iter().flatten();
        let event_type = kinds.next();
        if kinds.next().is_some() {
            return Err(de::Error::custom("an event can be of only one kind"));
        }
        Ok(Self {
            event_id: written.event_id,
            timestamp: written.timestamp,
            build_request_id: written.build_request_id,
            event_type,
        })
    }
}
