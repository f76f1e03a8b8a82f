//! Keeping passwords in URIs out of all that is stored or logged.

use std::borrow::Cow;
use std::ops::Range;

/// Removes the password from each `scheme://user:password@host` in `text`.
pub fn without_password(text: &str) -> Cow<'_, str> {
    // Looking for an `@` from each `//` behind the last would take quadratic time.
    let Some(last) = text.rfind('@') else { return text.into() };
    let starts = text[..last].match_indices("//").map(|(at, _)| at + 2);
    let lacks_scheme = text.split("//").next().is_some_and(|first| first.contains('@'));
    let (mut clean, mut copied, mut seen) = (String::new(), 0, 0);
    for start in lacks_scheme.then_some(0).into_iter().chain(starts) {
        if start < seen.max(copied) {
            continue;
        }
        // Clients pass over these.
        let rest = text[start..].trim_start_matches(['/', '\\', '\t', '\n', '\r']);
        seen = text.len() - rest.len();
        if let Some(password) = find_password(rest) {
            clean.push_str(&text[copied..seen + password.start]);
            copied = seen + password.end;
        }
    }
    if copied == 0 { text.into() } else { (clean + &text[copied..]).into() }
}

/// From the colon to the `@`, in text that begins with an authority. People leave `@`, `/` and `#` in a password
/// unescaped, so a doubt is settled by removing more.
fn find_password(rest: &str) -> Option<Range<usize>> {
    let up_to = |ends: &[char]| &rest[..rest.find(ends).unwrap_or(rest.len())];
    let authority = up_to(&['/', '?', '#']);
    let (userinfo, host) = authority.rsplit_once('@').unwrap_or(("", authority));
    if let Some(colon) = userinfo.find(':') {
        return Some(colon..up_to(&['?', '#']).rfind('@')?);
    }
    let (_, port) = host.rsplit_once(':').filter(|_| !host.ends_with(']'))?;
    // With a real port this is a well-formed URI, whose later `@` is part of a path or a query.
    let is_password = !authority.contains('@') && port.parse::<u16>().is_err();
    let end = is_password.then(|| rest.split("//").next()?.rfind('@').or_else(|| rest.find('@')))??;
    Some(authority.find(':')?..end + rest[end..].split(['/', '?', '#']).next()?.rfind('@')?)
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
