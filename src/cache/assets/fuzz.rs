//! Mutated hosts, URLs and qualifiers. They are only parsed, and nothing is connected to.

use super::hosts::AllowedHost;
use super::qualifiers::Qualifiers;
use crate::base::fuzzing::{self, accepted};
use crate::proto::asset::Qualifier;

#[test]
fn allowed_hosts() {
    let listed = ["files.example:443", "*.mirror.example"].map(|text| text.parse::<AllowedHost>().unwrap());
    fuzzing::text(&["https://files.example/a", "http://ada@a.b.mirror.example:81/?x#y"], |text| {
        let Ok(url) = url::Url::parse(text) else { return false };
        if !listed.iter().any(|host| host.allows(&url)) {
            return false;
        }
        // What the client connects to is read by another parser.
        let Ok(uri) = url.as_str().parse::<http::Uri>() else { return false };
        assert!(uri.host().is_some_and(|host| host == "files.example" || host.ends_with(".mirror.example")), "{uri}");
        true
    });
    let other = "https://unlisted.invalid/".parse().unwrap();
    fuzzing::text(&["files.example:443", "*.mirror.example", "[::1]:80", "192.0.2.1"], |text| {
        let Ok(host) = text.parse::<AllowedHost>() else { return false };
        assert!(!host.allows(&other));
        true
    });
}

#[test]
fn qualifiers() {
    let samples = [
        "checksum.sri=md5-x sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=?a\nhttp_header:Host=a\nhttp_header_url:0:X-A=b",
        "bazel.auth_headers={\"u\": {\"Range\": [\"a\"], \"Authorization\": \"b\"}}\nbazel.canonical_id=c",
    ];
    fuzzing::text(&samples, |text| {
        let pairs = text.lines().filter_map(|line| line.split_once('='));
        let given = pairs.map(|(name, value)| Qualifier { name: name.into(), value: value.into() });
        let Some(qualifiers) = accepted(Qualifiers::new(given.collect())) else { return false };
        let Some(checksum) = accepted(qualifiers.checksum()) else { return false };
        assert_eq!(checksum.is_some(), text.lines().any(|line| line.starts_with("checksum.sri=")));
        let Some(headers) = accepted(qualifiers.headers(0, "u")) else { return false };
        assert!(!headers.contains_key("host") && !headers.contains_key("range"));
        assert!(headers.values().all(|value| !value.as_bytes().iter().any(|byte| b"\r\n\0".contains(byte))));
        true
    });
}
