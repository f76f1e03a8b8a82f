//! The hosts that downloads may go to.

use std::str::FromStr;
use url::{Host, Url};

/// `HOST`, `HOST:PORT` or `*.DOMAIN`.
pub struct AllowedHost {
    host: Host,
    has_subdomains: bool,
    port: Option<u16>,
}

impl FromStr for AllowedHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || "it is not a host: write NAME, NAME:PORT or *.DOMAIN, with no scheme, user or path".to_owned();
        let (name, has_subdomains) = text.trim().strip_prefix("*.").map_or((text.trim(), false), |name| (name, true));
        let (name, port) = match name.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
            Some((name, port)) => (name, Some(port.parse().map_err(|_| wrong())?)),
            None => (name, None),
        };
        let host = Host::parse(name)
            .ok()
            .filter(|host| !name.contains('*') && (!has_subdomains || matches!(host, Host::Domain(_))));
        Ok(Self { host: host.ok_or_else(wrong)?, has_subdomains, port })
    }
}

impl AllowedHost {
    pub fn allows(&self, url: &Url) -> bool {
        let is_host = match (&self.host, url.host()) {
            (Host::Domain(domain), Some(Host::Domain(name))) if self.has_subdomains => {
                name.strip_suffix(domain).is_some_and(|start| start.ends_with('.'))
            }
            (host, given) => given.is_some_and(|given| given.to_owned() == *host),
        };
        is_host && self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listed_host_is_allowed() {
        for (listed, url, is_allowed) in [
            ("Files.Example", "https://files.example:8443/a", true),
            ("files.example", "https://files.example@other.example/", false),
            ("files.example", "https://files.example.other.example/", false),
            ("files.example:443", "https://files.example/", true),
            ("files.example:443", "http://files.example/", false),
            ("*.files.example", "https://a.b.files.example/", true),
            ("*.files.example", "https://myfiles.example/", false),
            ("[::1]", "http://[::1]:80/", true),
        ] {
            assert_eq!(
                listed.parse::<AllowedHost>().unwrap().allows(&url.parse().unwrap()),
                is_allowed,
                "{listed} {url}"
            );
        }
        assert!(
            ["*", "https://files.example", "files.example/a", ""]
                .iter()
                .all(|text| text.parse::<AllowedHost>().is_err())
        );
    }
}
