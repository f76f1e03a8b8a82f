//! The JSON of DataBuild's messages, where build.rs cannot derive it.

use super::databuild::build_event::EventType;
use super::databuild::*;
use serde::{Deserialize, Deserializer, Serializer, de};
use serde_json::Value;

/// A module for `#[serde(with)]` that writes an enum's name, and reads its name or number.
macro_rules! by_name {
    ($($module:ident: $kind:ident),*) => {$(
        pub mod $module {
            use super::*;

            pub fn serialize<S: Serializer>(number: &i32, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str($kind::try_from(*number).unwrap_or_default().as_str_name())
            }

            pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i32, D::Error> {
                let given = Value::deserialize(deserializer)?;
                let named = given.as_str().and_then(|name| $kind::from_str_name(&name.to_ascii_uppercase()));
                let known = named.or_else(|| $kind::try_from(i32::try_from(given.as_i64()?).ok()?).ok());
                known.map(Into::into).ok_or_else(|| de::Error::custom(format!("{given} is not a {}", stringify!($kind))))
            }
        }
    )*};
}

by_name!(request_status: BuildRequestStatus, partition_status: PartitionStatus, job_status: JobStatus, dep_type: DepType);

/// Go writes an empty list as null.
pub fn or_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// An object with the text in its one field, or the text alone.
fn wrapped<'de, D: Deserializer<'de>>(deserializer: D, field: &str) -> Result<String, D::Error> {
    let given = Value::deserialize(deserializer)?;
    let text = given.get(field).unwrap_or(&given).as_str();
    text.map(Into::into).ok_or_else(|| de::Error::custom(format!("expected text, or {{\"{field}\": text}}")))
}

impl<'de> Deserialize<'de> for PartitionRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { str: wrapped(deserializer, "str")? })
    }
}

impl<'de> Deserialize<'de> for JobLabel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { label: wrapped(deserializer, "label")? })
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
        let it = Written::deserialize(deserializer)?;
        let dep_type = it.dep_type.or(it.dep_type_code).or(it.dep_type_name).map_or(0, |Kind(number)| number);
        Ok(Self { dep_type, partition_ref: Some(it.partition_ref) })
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
        let it = Written::deserialize(deserializer)?;
        let kinds = [
            it.build_request_event.map(EventType::BuildRequestEvent),
            it.partition_event.map(EventType::PartitionEvent),
            it.job_event.map(EventType::JobEvent),
            it.delegation_event.map(EventType::DelegationEvent),
        ];
        let mut kinds = kinds.into_iter().flatten();
        let (event_type, None) = (kinds.next(), kinds.next()) else {
            return Err(de::Error::custom("an event can be of only one kind"));
        };
        Ok(Self { event_id: it.event_id, timestamp: it.timestamp, build_request_id: it.build_request_id, event_type })
    }
}
