//! The hosts that downloads may go to.

use std::str::FromStr;
use url::{Host, Url};

/// An item of the setting assets.allowed_hosts: `HOST`, `HOST:PORT` or `*.DOMAIN`.
pub struct AllowedHost {
    host: Host,
    /// Whether this stands for the names below the domain, and not for the domain itself.
    has_subdomains: bool,
    port: Option<u16>,
}

impl FromStr for AllowedHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || "it is not a host: write NAME, NAME:PORT or *.DOMAIN, with no scheme, user or path".to_owned();
        let text = text.trim();
        let has_subdomains = text.starts_with("*.");
        let mut name = text.strip_prefix("*.").unwrap_or(text);
        let mut port = None;
        // The last colon of an IPv6 address without a port is followed by the closing bracket.
        if let Some((before, digits)) = name.rsplit_once(':')
            && !digits.ends_with(']')
        {
            name = before;
            port = Some(digits.parse().map_err(|_| wrong())?);
        }
        let host = Host::parse(name).map_err(|_| wrong())?;
        let is_domain = matches!(host, Host::Domain(_));
        if name.contains('*') || (has_subdomains && !is_domain) {
            return Err(wrong());
        }
        Ok(Self { host, has_subdomains, port })
    }
}

impl AllowedHost {
    /// Whether a download may go to the host and the port of `url`.
    pub fn allows(&self, url: &Url) -> bool {
        let Some(given) = url.host() else { return false };
        let is_host_allowed = match (&self.host, &given) {
            (Host::Domain(domain), Host::Domain(name)) if self.has_subdomains => {
                name.strip_suffix(domain).is_some_and(|start| start.ends_with('.'))
            }
            _ => given.to_owned() == self.host,
        };
        let is_port_allowed = self.port.is_none_or(|port| url.port_or_known_default() == Some(port));
        is_host_allowed && is_port_allowed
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
            let host: AllowedHost = listed.parse().unwrap();
            assert_eq!(host.allows(&url.parse().unwrap()), is_allowed, "{listed} {url}");
        }
        for text in ["*", "https://files.example", "files.example/a", ""] {
            assert!(text.parse::<AllowedHost>().is_err(), "{text}");
        }
    }
}
