//! Translates PostgreSQL's `extract(epoch from now() - interval '24 hours')` for SQLite.

use std::borrow::Cow;

/// The length of the word, quoted text or comment that `text` begins with, or else of its first character.
fn token_length(text: &str) -> usize {
    // A token that is never closed takes the rest of the text.
    let enclosed_length = |opening: &str, closing: &str| match text[opening.len()..].find(closing) {
        Some(inner_length) => opening.len() + inner_length + closing.len(),
        None => text.len(),
    };
    let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
    match text.chars().next() {
        None => 0,
        Some('\'' | '"' | '`') => enclosed_length(&text[..1], &text[..1]),
        Some('[') => enclosed_length("[", "]"),
        Some('-') if text.starts_with("--") => enclosed_length("--", "\n"),
        Some('/') if text.starts_with("/*") => enclosed_length("/*", "*/"),
        Some(first) if is_in_word(first) => text.find(|character| !is_in_word(character)).unwrap_or(text.len()),
        Some(first) => first.len_utf8(),
    }
}

#[derive(Clone, Copy)]
struct Tokens<'a> {
    rest: &'a str,
}

impl<'a> Tokens<'a> {
    /// Takes the next token. It is empty at the end of the text.
    fn next(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        let (token, rest) = text.split_at(token_length(text));
        self.rest = rest;
        token
    }

    /// Takes the next tokens if they are `expected`, in any case. Returns whether they were.
    fn accept(&mut self, expected: &[&str]) -> bool {
        let mut ahead = *self;
        for token in expected {
            if !ahead.next().eq_ignore_ascii_case(token) {
                return false;
            }
        }
        *self = ahead;
        true
    }

    /// Takes `+ interval` or `- interval`, and returns the sign as a factor.
    fn accept_interval_sign(&mut self) -> Option<f64> {
        if self.accept(&["-", "interval"]) {
            Some(-1.0)
        } else if self.accept(&["+", "interval"]) {
            Some(1.0)
        } else {
            None
        }
    }
}

/// SQLite's modifiers for an interval such as `1 day 2 hours`, each after a comma.
fn modifiers(interval: &str, sign: f64) -> Option<String> {
    let mut rest = interval.trim();
    let mut modifiers = String::new();
    while !rest.is_empty() {
        let number_length = rest.find(char::is_alphabetic)?;
        let (number, after_number) = rest.split_at(number_length);
        let unit_length = after_number.find(|character: char| !character.is_alphabetic()).unwrap_or(after_number.len());
        let (unit, after_unit) = after_number.split_at(unit_length);
        let (factor, sqlite_unit) = match unit.to_ascii_lowercase().as_str() {
            "s" | "sec" | "secs" | "second" | "seconds" => (1.0, "seconds"),
            "m" | "min" | "mins" | "minute" | "minutes" => (1.0, "minutes"),
            "h" | "hr" | "hrs" | "hour" | "hours" => (1.0, "hours"),
            "d" | "day" | "days" => (1.0, "days"),
            "w" | "week" | "weeks" => (7.0, "days"),
            "mon" | "mons" | "month" | "months" => (1.0, "months"),
            "y" | "year" | "years" => (1.0, "years"),
            _ => return None,
        };
        let amount = sign * factor * number.trim().parse::<f64>().ok()?;
        modifiers += &format!(", '{amount:+} {sqlite_unit}'");
        rest = after_unit;
    }
    Some(modifiers)
}

struct Translation<'a> {
    /// SQLite's way to say the idiom.
    call: String,
    /// The text that follows the idiom.
    rest: &'a str,
}

/// Translates the idiom that `text` begins with. `None` if it begins with anything else.
fn translate(text: &str) -> Option<Translation<'_>> {
    let mut tokens = Tokens { rest: text };
    if !tokens.accept(&["extract", "(", "epoch", "from"]) {
        return None;
    }
    let is_bracketed = tokens.accept(&["("]);
    if !tokens.accept(&["now", "(", ")"]) && !tokens.accept(&["current_timestamp"]) {
        return None;
    }
    let mut call = String::from("unixepoch('now', 'subsec'");
    while let Some(sign) = tokens.accept_interval_sign() {
        let interval = tokens.next().strip_prefix('\'')?.strip_suffix('\'')?;
        call += &modifiers(interval, sign)?;
    }
    let closing: &[&str] = if is_bracketed { &[")", ")"] } else { &[")"] };
    if !tokens.accept(closing) {
        return None;
    }
    call.push(')');
    Some(Translation { call, rest: tokens.rest })
}

/// Replaces each use of the idiom in `sql`. Everything else stays as it is, for SQLite to judge.
pub fn for_sqlite(sql: &str) -> Cow<'_, str> {
    if !sql.to_ascii_lowercase().contains("extract") {
        return sql.into();
    }
    let mut rest = sql;
    let mut translated = String::new();
    while !rest.is_empty() {
        let (token, after_token) = rest.split_at(token_length(rest));
        if token.eq_ignore_ascii_case("extract")
            && let Some(translation) = translate(rest)
        {
            translated += &translation.call;
            rest = translation.rest;
        } else {
            translated += token;
            rest = after_token;
        }
    }
    translated.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_idiom_is_translated_and_text_is_left_alone() {
        for (given, modifiers) in [
            ("extract(epoch from now() - interval '24 hours')", ", '-24 hours'"),
            ("EXTRACT ( EPOCH FROM (current_timestamp + INTERVAL '1 week 1.5h') )", ", '+7 days', '+1.5 hours'"),
            ("extract(epoch from now())", ""),
        ] {
            assert_eq!(
                for_sqlite(&format!("é > {given} * 2")),
                format!("é > unixepoch('now', 'subsec'{modifiers}) * 2")
            );
        }
        for kept in [
            "SELECT 'it''s extract(epoch from now())' -- extract(epoch from now())",
            "json_extract(epoch from now())",
            "extract(epoch from now() - interval '1 fortnight')",
            "extract(epoch from now() - interval '",
        ] {
            assert_eq!(for_sqlite(kept), kept);
        }
    }
}
