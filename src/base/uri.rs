//! Keeping passwords in URIs out of all that is stored or logged.

use std::borrow::Cow;
use std::ops::Range;

const AUTHORITY_ENDS: [char; 3] = ['/', '?', '#'];

/// Removes the password from each `scheme://user:password@host` in `text`.
pub fn without_password(text: &str) -> Cow<'_, str> {
    // Only a `//` before the last `@` is looked at. Searching from each of the others would take quadratic time.
    let Some(last_at) = text.rfind('@') else { return text.into() };
    let after_slashes = text[..last_at].match_indices("//").map(|(index, _)| index + 2);
    let begins_with_authority = text.split("//").next().is_some_and(|first| first.contains('@'));
    let starts = begins_with_authority.then_some(0).into_iter().chain(after_slashes);

    let mut clean = String::new();
    // The text before this index has been copied to `clean`, or left out.
    let mut copied = 0;
    let mut authority_start = 0;
    for start in starts {
        if start < authority_start.max(copied) {
            continue;
        }
        // Clients pass over these characters.
        let rest = text[start..].trim_start_matches(['/', '\\', '\t', '\n', '\r']);
        authority_start = text.len() - rest.len();
        if let Some(password) = find_password(rest) {
            clean.push_str(&text[copied..authority_start + password.start]);
            copied = authority_start + password.end;
        }
    }
    if copied == 0 {
        return text.into();
    }
    clean.push_str(&text[copied..]);
    clean.into()
}

/// The part of `text` before the first of `ends`.
fn up_to<'a>(text: &'a str, ends: &[char]) -> &'a str {
    &text[..text.find(ends).unwrap_or(text.len())]
}

/// Finds the password, from its colon to the `@`, in text that begins with an authority. People leave `@`, `/` and `#`
/// in a password unescaped, so a doubt is settled by removing more.
fn find_password(rest: &str) -> Option<Range<usize>> {
    let authority = up_to(rest, &AUTHORITY_ENDS);
    if let Some((userinfo, _host)) = authority.rsplit_once('@') {
        let colon = userinfo.find(':')?;
        let at = up_to(rest, &['?', '#']).rfind('@')?;
        return Some(colon..at);
    }

    // What looks like `host:port` may be a user and the beginning of a password with a `/`, `?` or `#` in it. With an
    // IPv6 host or a real port it is a well-formed URI, whose later `@` is part of a path or a query.
    let (_, port) = authority.rsplit_once(':')?;
    if authority.ends_with(']') || port.parse::<u16>().is_ok() {
        return None;
    }
    let before_next_uri = rest.split("//").next()?;
    let at = before_next_uri.rfind('@').or_else(|| rest.find('@'))?;
    let last_at = at + up_to(&rest[at..], &AUTHORITY_ENDS).rfind('@')?;
    Some(authority.find(':')?..last_at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_password_goes() {
        for (given, kept) in [
            ("ci://priya:secret@bench-7:8443/a?b=c#id", "ci://priya@bench-7:8443/a?b=c#id"),
            ("ci://priya:s:e@c@host#id", "ci://priya@host#id"),
            ("ci://priya:se/c#ret@host#id", "ci://priya@host#id"),
            ("nightly https://:secret@host/", "nightly https://@host/"),
            ("ci://priya:p@ss/word@host/#id", "ci://priya@host/#id"),
            ("ci://a:b@host/?repo=https://bot:secret@git/x#id", "ci://a@host/?repo=https://bot@git/x#id"),
            ("priya:secret@host#id", "priya@host#id"),
            ("priya:secret@host/?repo=https://git/x", "priya@host/?repo=https://git/x"),
            ("https:///priya:secret@host", "https:///priya@host"),
            ("ci://priya:s//e@c:ret@host", "ci://priya@host"),
        ] {
            assert_eq!(without_password(given), kept);
        }
        for text in
            ["https://host:8443/job@2?mail=a@b", "https://[::1]/?mail=a@b", "ci://priya@host:1", "host:4242", ""]
        {
            assert_eq!(without_password(text), text);
        }
    }

    /// In quadratic time this would take hours.
    #[test]
    fn a_flood_of_authorities_is_passed_once() {
        for text in ["//a:b".repeat(3_000_000), "/".repeat(1_000_000) + "@"] {
            assert!(without_password(&text) == text);
        }
    }
}
