//! Text that comes from users: decoding their files, explaining faults in them, and showing their words safely.

use super::redaction::is_secret_name;
use super::uri::without_password;
use std::borrow::Cow;

/// How much of a client's text [`quote`] shows.
const MAX_QUOTED_BYTES: usize = 300;
/// How much of a message, and of a file's line, [`explain_toml`] shows.
const MAX_EXPLAINED_CHARS: usize = 900;
/// How much of an unknown word is compared with the known ones.
const MAX_COMPARED_BYTES: usize = 100;

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
pub fn decode_file(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("the file is UTF-32; save it as UTF-8".into()),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => decode_utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], code_unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let code_units = pairs.iter().copied().map(code_unit);
    match char::decode_utf16(code_units).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err("the file looks like UTF-16 but is not valid; save it as UTF-8".into()),
    }
}

fn decode_utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(String::from).map_err(|error| {
        let valid = &bytes[..error.valid_up_to()];
        let line_number = valid.iter().filter(|&&byte| byte == b'\n').count() + 1;
        format!("line {line_number} is not UTF-8; save the file as UTF-8")
    })
}

/// The message for a fault in the TOML file `text`. It shows the line, without what may be a secret, and for an unknown
/// word the nearest known one.
pub fn explain_toml(text: &str, error: &toml::de::Error) -> String {
    let mut message =
        error.message().trim().replace("unknown field", "unknown key").replace("unknown variant", "unknown value");
    if let Some(nearest) = nearest_known_word(&message) {
        message = format!("{message}; did you mean `{nearest}`?");
    }
    let shown = |text: &str| printable(&without_password(text)).chars().take(MAX_EXPLAINED_CHARS).collect::<String>();
    let Some(before_fault) = error.span().and_then(|span| text.get(..span.start)) else { return shown(&message) };
    let line_index = before_fault.matches('\n').count();
    let line = text.lines().nth(line_index).unwrap_or_default();
    let table_header = before_fault.lines().rfind(|line| line.trim_start().starts_with('[')).unwrap_or_default();

    let shown_line = match line.split_once('=') {
        Some((key, _)) if may_hold_secret(table_header, line) => {
            // The message has the wrong value too, in quotes.
            message = message.split('"').step_by(2).collect::<Vec<_>>().join("…");
            format!("{}= …", shown(key))
        }
        _ => shown(line),
    };
    format!("line {}: {}{}\n    {shown_line}", line_index + 1, shown(&message), odd_character(line))
}

/// Picks the best guess from a message such as "unknown key `a`, expected `b` or `c`".
fn nearest_known_word(message: &str) -> Option<&str> {
    if !message.starts_with("unknown") {
        return None;
    }
    let mut quoted_words = message.split('`').skip(1).step_by(2);
    let unknown = quoted_words.next()?;
    let unknown = unknown[..unknown.floor_char_boundary(MAX_COMPARED_BYTES)].to_lowercase();
    quoted_words.min_by_key(|known| strsim::damerau_levenshtein(&unknown, &known.to_lowercase()))
}

/// Whether a line of TOML may hold a secret, to judge by its table, its keys and any URL with a query.
fn may_hold_secret(table_header: &str, line: &str) -> bool {
    let is_suspect = |name: &str| is_secret_name(name.trim()) || name.contains("headers");
    let has_query = line.split_once("://").is_some_and(|(_, rest)| rest.contains('?'));
    let mut keys = line.rsplit('=').skip(1);
    has_query || is_suspect(table_header) || keys.any(is_suspect)
}

/// A hint for the end of a message about `line`, if it has a character that pasting from a page or a chat leaves, and
/// that is hard to see. Otherwise it is empty.
pub fn odd_character(line: &str) -> String {
    for character in line.chars() {
        let description = match character {
            '\u{2018}'..='\u{201f}' => "a curly quote",
            '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => "an invisible character",
            _ if character.is_whitespace() && !character.is_ascii() => "an unusual space",
            _ => continue,
        };
        return format!("; the line has {description}, U+{:04X}", u32::from(character));
    }
    String::new()
}

/// Splits `1.5 GiB` or `90d` into its number and its unit.
pub fn split_quantity(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let number_end = text.find(|character| !matches!(character, '0'..='9' | '.' | '_')).unwrap_or(text.len());
    let number = text[..number_end].replace('_', "").parse().ok()?;
    let unit = text[number_end..].trim_start();
    unit.chars().all(char::is_alphabetic).then_some((number, unit))
}

/// Quotes a client's text for an error message, cut short: gRPC clients refuse messages of more than a few KiB.
pub fn quote(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)];
    let ellipsis = if shown.len() < text.len() { "..." } else { "" };
    format!("{shown:?}{ellipsis}")
}

/// Whether the character could control a terminal or reorder what it shows.
pub fn is_terminal_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes the characters that [`is_terminal_control`] names.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_terminal_control) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_terminal_control(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// Puts `text` in single quotes, so that a shell takes it as one word.
pub fn shell_quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Joins `arguments` into a command line, with quotes where a shell needs them.
pub fn shell_words(arguments: &[String]) -> String {
    let is_special = |character: char| character.is_whitespace() || "'\"\\$&;|()*".contains(character);
    let word = |argument: &String| {
        if argument.is_empty() || argument.contains(is_special) { shell_quote(argument) } else { argument.clone() }
    };
    arguments.iter().map(word).collect::<Vec<_>>().join(" ")
}

/// A count with its noun: "1 action", "2 actions".
pub fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_decode_alike_however_they_were_saved() {
        let units = || "a = \"é\"\r\n".encode_utf16();
        let marked = || [0xfeff].into_iter().chain(units());
        let saved: [Vec<u8>; 5] = [
            "\u{feff}a = \"é\"\r\n".into(),
            "a = \"é\"\r".into(),
            marked().flat_map(u16::to_le_bytes).collect(),
            marked().flat_map(u16::to_be_bytes).collect(),
            units().flat_map(u16::to_le_bytes).collect(),
        ];
        for bytes in saved {
            assert_eq!(decode_file(&bytes).as_deref(), Ok("a = \"é\"\n"));
        }
    }

    #[test]
    fn a_legacy_code_page_is_reported_with_its_line() {
        assert_eq!(decode_file(b"a = 1\n# caf\xe9\n").unwrap_err(), "line 2 is not UTF-8; save the file as UTF-8");
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2Jé\n\u{202e}"), "a\\u{1b}[2Jé\\n\\u{202e}");
    }

    #[test]
    fn long_text_is_cut_at_a_character() {
        assert_eq!(quote(&format!("x{}", "é".repeat(200))), format!("\"x{}\"...", "é".repeat(149)));
    }

    #[test]
    fn a_fault_in_toml_is_named_without_a_password() {
        #[derive(Debug, serde::Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Compression {
            None,
            Zstd,
        }
        for (text, part) in [
            ("a =\u{a0}'zstd'", "an unusual space, U+00A0"),
            ("a = “zstd”", "a curly quote"),
            ("\u{200b}a = 'zstd'", "an invisible character"),
            ("a = 'ZSTD'", "did you mean `zstd`"),
            ("a = 'postgres://ada:hunter2@box'", "`postgres://ada@box`"),
        ] {
            let error = toml::from_str::<std::collections::HashMap<String, Compression>>(text).unwrap_err();
            let message = explain_toml(text, &error);
            assert!(message.contains(part) && !message.contains("hunter2"), "{message}");
        }
    }
}
