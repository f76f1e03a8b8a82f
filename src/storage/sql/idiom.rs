//! Translates PostgreSQL's `extract(epoch from now() - interval '24 hours')` for SQLite.

use std::borrow::Cow;

/// The length of the word, quoted text or comment that `text` begins with, or else of its first character.
fn token_length(text: &str) -> usize {
    let through = |skip: usize, end: &str| text[skip..].find(end).map_or(text.len(), |at| skip + at + end.len());
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    match text.chars().next() {
        None => 0,
        Some('\'' | '"' | '`') => through(1, &text[..1]),
        Some('[') => through(1, "]"),
        Some('-') if text.starts_with("--") => through(2, "\n"),
        Some('/') if text.starts_with("/*") => through(2, "*/"),
        Some(c) if is_word(c) => text.find(|c| !is_word(c)).unwrap_or(text.len()),
        Some(c) => c.len_utf8(),
    }
}

#[derive(Clone, Copy)]
struct Tokens<'a>(&'a str);

impl<'a> Tokens<'a> {
    fn next(&mut self) -> &'a str {
        let (text, token) = (self.0.trim_start(), token_length(self.0.trim_start()));
        self.0 = &text[token..];
        &text[..token]
    }

    fn take(&mut self, words: &[&str]) -> bool {
        let mut ahead = *self;
        let matches = words.iter().all(|word| ahead.next().eq_ignore_ascii_case(word));
        if matches {
            *self = ahead;
        }
        matches
    }
}

/// SQLite's modifiers for an interval such as `1 day 2 hours`.
fn modifiers(interval: &str, sign: f64) -> Option<String> {
    let (mut rest, mut all) = (interval.trim(), String::new());
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c: char| c.is_alphabetic())?);
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let (times, unit) = match unit.to_ascii_lowercase().as_str() {
            "s" | "sec" | "secs" | "second" | "seconds" => (1.0, "seconds"),
            "m" | "min" | "mins" | "minute" | "minutes" => (1.0, "minutes"),
            "h" | "hr" | "hrs" | "hour" | "hours" => (1.0, "hours"),
            "d" | "day" | "days" => (1.0, "days"),
            "w" | "week" | "weeks" => (7.0, "days"),
            "mon" | "mons" | "month" | "months" => (1.0, "months"),
            "y" | "year" | "years" => (1.0, "years"),
            _ => return None,
        };
        all += &format!(", '{:+} {unit}'", sign * times * number.trim().parse::<f64>().ok()?);
        rest = after;
    }
    Some(all)
}

/// The translation of the idiom that `text` begins with, and what follows it.
fn translate(text: &str) -> Option<(String, &str)> {
    let mut tokens = Tokens(text);
    tokens.take(&["extract", "(", "epoch", "from"]).then_some(())?;
    let is_bracketed = tokens.take(&["("]);
    (tokens.take(&["now", "(", ")"]) || tokens.take(&["current_timestamp"])).then_some(())?;
    let mut call = String::from("unixepoch('now', 'subsec'");
    while let Some(sign) = [("-", -1.0), ("+", 1.0)].into_iter().find(|(sign, _)| tokens.take(&[sign, "interval"])) {
        call += &modifiers(tokens.next().strip_prefix('\'')?.strip_suffix('\'')?, sign.1)?;
    }
    tokens.take(if is_bracketed { &[")", ")"] } else { &[")"] }).then(|| (call + ")", tokens.0))
}

/// What is not the idiom stays as it is, for SQLite to judge.
pub fn for_sqlite(sql: &str) -> Cow<'_, str> {
    if !sql.to_ascii_lowercase().contains("extract") {
        return sql.into();
    }
    let (mut rest, mut translated) = (sql, String::new());
    while !rest.is_empty() {
        let (token, after) = rest.split_at(token_length(rest));
        let found = token.eq_ignore_ascii_case("extract").then(|| translate(rest)).flatten();
        translated += found.as_ref().map_or(token, |(call, _)| call);
        rest = found.map_or(after, |(_, after)| after);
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
