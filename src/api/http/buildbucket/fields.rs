//! The fields of Buildbucket's messages, and the short notation in which our tables list them.
//!
//! A list has names with spaces between them. `NAME*` is required, `NAME[]` may be repeated, and `NAME:SCHEMA` holds
//! objects of that schema.

#[derive(PartialEq)]
pub enum FieldType {
    Text,
    Int64,
    Int32,
    Boolean,
}

impl FieldType {
    /// The type of a field, which follows from its name.
    pub fn of(field: &str) -> Self {
        match field {
            "id" | "build_id" | "build_ids" | "lease_key" | "retry_of" | "creation_ts_low" | "creation_ts_high" => {
                Self::Int64
            }
            _ if field.ends_with("_ts") => Self::Int64,
            "max_builds" => Self::Int32,
            "canary" | "experimental" | "include_experimental" | "is_paused" => Self::Boolean,
            _ => Self::Text,
        }
    }
}

pub struct Field {
    pub name: &'static str,
    pub is_required: bool,
    pub is_repeated: bool,
    /// The schema of the field's objects, if it does not hold plain values.
    pub schema: Option<&'static str>,
}

impl Field {
    fn parse(word: &'static str) -> Self {
        let (marked_name, schema) = match word.split_once(':') {
            Some((marked_name, schema)) => (marked_name, Some(schema)),
            None => (word, None),
        };
        Self {
            name: marked_name.trim_end_matches(['*', '[', ']']),
            is_required: marked_name.ends_with('*'),
            is_repeated: marked_name.contains('['),
            schema,
        }
    }
}

pub fn parse_fields(list: &'static str) -> impl Iterator<Item = Field> {
    list.split_whitespace().map(Field::parse)
}
