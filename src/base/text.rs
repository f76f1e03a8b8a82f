//! Text that comes from users.

use std::borrow::Cow;

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
pub fn decode_file(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text: Option<String> = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect();
        text.filter(|_| rest.is_empty()).ok_or("the file looks like UTF-16 but is not valid; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("the file is UTF-32; save it as UTF-8".into()),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Gives the line, and for an unknown word the nearest known one.
pub fn explain_toml(text: &str, error: &toml::de::Error) -> String {
    let mut message =
        error.message().trim().replace("unknown field", "unknown key").replace("unknown variant", "unknown value");
    let mut words = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown")
        && let Some(unknown) = words.next().map(|word| word[..word.floor_char_boundary(100)].to_lowercase())
        && let Some(nearest) = words.min_by_key(|known| strsim::damerau_levenshtein(&unknown, &known.to_lowercase()))
    {
        message = format!("{message}; did you mean `{nearest}`?");
    }
    let shown = |text: &str| printable(&super::uri::without_password(text)).chars().take(900).collect::<String>();
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else { return shown(&message) };
    let number = before.matches('\n').count();
    let line = text.lines().nth(number).unwrap_or_default();
    let hint = odd_character(line);
    let may_hold_secret = |name: &str| super::redaction::is_secret_name(name.trim()) || name.contains("headers");
    let table = before.lines().rfind(|line| line.trim_start().starts_with('[')).unwrap_or_default();
    let has_query = line.split_once("://").is_some_and(|(_, rest)| rest.contains('?'));
    match line.split_once('=') {
        Some((name, _)) if has_query || may_hold_secret(table) || line.rsplit('=').skip(1).any(may_hold_secret) => {
            // A wrong value is quoted in the message.
            let message = message.split('"').step_by(2).collect::<Vec<_>>().join("…");
            format!("line {}: {}{hint}\n    {}= …", number + 1, shown(&message), shown(name))
        }
        _ => format!("line {}: {}{hint}\n    {}", number + 1, shown(&message), shown(line)),
    }
}

/// For the end of a message about `line`: what pasting from a page or a chat leaves, and is hard to see.
pub fn odd_character(line: &str) -> String {
    let describe = |c: char| {
        let what = match c {
            '\u{2018}'..='\u{201f}' => "a curly quote",
            '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => "an invisible character",
            _ if c.is_whitespace() && !c.is_ascii() => "an unusual space",
            _ => return None,
        };
        Some(format!("; the line has {what}, U+{:04X}", u32::from(c)))
    };
    line.chars().find_map(describe).unwrap_or_default()
}

/// Splits `1.5 GiB` or `90d` into its number and its unit.
pub fn split_quantity(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len()));
    let unit = unit.trim_start();
    unit.chars().all(char::is_alphabetic).then_some((number.replace('_', "").parse().ok()?, unit))
}

/// Quotes a client's text for an error message, cut short: gRPC clients refuse messages of more than a few KiB.
pub fn quote(text: &str) -> String {
    const LONGEST: usize = 300;
    let shown = &text[..text.floor_char_boundary(LONGEST)];
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// Whether the character could steer a terminal or reorder what it shows.
pub fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes the characters that [`steers`] names.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// As a shell would take them.
pub fn shell_words(arguments: &[String]) -> String {
    let is_plain =
        |text: &str| !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || "'\"\\$&;|()*".contains(c));
    let words =
        arguments.iter().map(|it| if is_plain(it) { it.clone() } else { format!("'{}'", it.replace('\'', "'\\''")) });
    words.collect::<Vec<_>>().join(" ")
}

/// "1 action", "2 actions".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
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
