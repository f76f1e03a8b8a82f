//! Keeping passwords in URIs out of all that is stored or logged.

use std::borrow::Cow;

/// Removes the password from `scheme://user:password@host...`, wherever in `text` the URI begins.
pub fn without_password(text: &str) -> Cow<'_, str> {
    let start = text.find("//").map_or(0, |at| at + 2);
    let rest = &text[start..];
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    let has_port = || authority.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    // People leave a `/` or `#` in a password unescaped. Then the colon is followed by no port, and the `@` comes later.
    let is_cut_short = || authority.contains(':') && !authority.ends_with(']') && !has_port();
    let Some(end) = authority.rfind('@').or_else(|| rest.rfind('@').filter(|_| is_cut_short())) else {
        return text.into();
    };
    match rest[..end].find(':') {
        Some(colon) => [&text[..start + colon], &rest[end..]].concat().into(),
        None => text.into(),
    }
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
            ("priya:secret@host#id", "priya@host#id"),
        ] {
            assert_eq!(without_password(given), kept);
        }
        for text in ["https://host:8443/?mail=a@b", "https://[::1]/?mail=a@b", "ci://priya@host:1", "host:4242", ""] {
            assert_eq!(without_password(text), text);
        }
    }
}
