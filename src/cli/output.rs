//! Writing to the user. Nothing here panics on a closed pipe, as `println!` does.

use crate::base::text::{is_terminal_control, printable};
use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use std::io::{self, Write};

/// Whether a command prints for people or for programs.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Json,
}

/// Writes `text` to standard output, with one line break at its end.
pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", text.trim_end_matches('\n'))?)
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&escape_controls(serde_json::to_string_pretty(value)?))
}

pub fn json_line(value: &impl Serialize) -> Result<String> {
    Ok(escape_controls(serde_json::to_string(value)?))
}

pub fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "buildyard: warning: {}", printable(text));
}

/// Escapes the control characters that JSON itself does not: all but the first 32. They can stand nowhere but in
/// strings.
fn escape_controls(json: String) -> String {
    let needs_escape = |character| character > '~' && is_terminal_control(character);
    if !json.contains(needs_escape) {
        return json;
    }
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if needs_escape(character) {
            escaped += &format!("\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Shows an object as indented lines, without the fields that are empty.
pub fn outline(object: &Value) -> String {
    indented_outline(object, 0)
}

fn indented_outline(object: &Value, indent: usize) -> String {
    let mut lines = String::new();
    for (name, value) in object.as_object().into_iter().flatten() {
        let shown_value = match value {
            Value::Null => continue,
            Value::String(text) if text.is_empty() => continue,
            Value::String(text) => format!(" {}\n", printable(text)),
            Value::Object(_) => {
                let fields = indented_outline(value, indent + 2);
                if fields.is_empty() {
                    continue;
                }
                format!("\n{fields}")
            }
            other => format!(" {other}\n"),
        };
        lines += &format!("{:indent$}{}:{shown_value}", "", printable(name));
    }
    lines
}
