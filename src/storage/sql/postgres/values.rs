//! Conversions between PostgreSQL's values and ours.

use crate::proto::buildyard::{Cell, cell};
use bytes::BytesMut;
use serde_json::Value;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};

type ConversionError = Box<dyn std::error::Error + Sync + Send>;

/// A parameter of our own statements. It is sent as text, which the server reads as whatever type the statement needs.
#[derive(Debug)]
pub struct Parameter<'a>(pub &'a Value);

/// A list of texts in the syntax of an array.
fn array_literal(items: &[Value]) -> String {
    let quoted = |item: &Value| {
        let escaped = item.as_str().unwrap_or_default().replace('\\', "\\\\").replace('"', "\\\"");
        format!("\"{escaped}\"")
    };
    let items: Vec<String> = items.iter().map(quoted).collect();
    format!("{{{}}}", items.join(","))
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, ConversionError> {
        let text = match self.0 {
            Value::Null => return Ok(IsNull::Yes),
            Value::String(text) => text.clone(),
            Value::Array(items) => array_literal(items),
            other => other.to_string(),
        };
        out.extend_from_slice(text.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// A value in the result of our own statements, which arrives in the binary format.
pub struct Column(pub Value);

impl FromSql<'_> for Column {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, ConversionError> {
        let value = match *kind {
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::INT4 => i32::from_sql(kind, raw)?.into(),
            Type::UUID => uuid::Uuid::from_slice(raw)?.to_string().into(),
            Type::TEXT_ARRAY => serde_json::to_string(&Vec::<&str>::from_sql(kind, raw)?)?.into(),
            _ => String::from_utf8_lossy(raw).into(),
        };
        Ok(Self(value))
    }

    fn from_sql_null(_: &Type) -> Result<Self, ConversionError> {
        Ok(Self(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// The items of a text array as the server prints it. `None` if it has bounds or more than one dimension.
fn array_items(array: &str) -> Option<Vec<Option<String>>> {
    let mut rest = array.strip_prefix('{')?.chars();
    let mut items = Vec::new();
    while !matches!(rest.as_str(), "}" | "") {
        let is_quoted = rest.as_str().starts_with('"');
        let mut item = String::new();
        let mut in_quotes = false;
        loop {
            match rest.next()? {
                '"' => in_quotes = !in_quotes,
                '\\' => item.push(rest.next()?),
                '{' if !in_quotes => return None,
                ',' | '}' if !in_quotes => break,
                other => item.push(other),
            }
        }
        let is_null = !is_quoted && item == "NULL";
        items.push(if is_null { None } else { Some(item) });
    }
    Some(items)
}

/// A value in the result of a user's query, which arrives as text. It becomes what SQLite would give, where that exists.
pub fn to_cell(kind: &Type, text: Option<&str>) -> Cell {
    let Some(text) = text else { return Cell { value: None } };
    let value = match *kind {
        Type::BOOL => cell::Value::Integer((text == "t").into()),
        Type::INT2 | Type::INT4 | Type::INT8 | Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC => number(text),
        Type::TEXT_ARRAY => match array_items(text) {
            Some(items) => cell::Value::Text(Value::from(items).to_string()),
            None => cell::Value::Text(text.into()),
        },
        _ => cell::Value::Text(text.into()),
    };
    Cell { value: Some(value) }
}

fn number(text: &str) -> cell::Value {
    if let Ok(integer) = text.parse() {
        cell::Value::Integer(integer)
    } else if let Ok(real) = text.parse() {
        cell::Value::Real(real)
    } else {
        cell::Value::Text(text.into())
    }
}
