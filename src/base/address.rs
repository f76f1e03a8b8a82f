//! Where a daemon listens, as settings and `--server` write it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

pub const DEFAULT_PORT: u16 = 8980;
const TLS_SCHEMES: [&str; 4] = ["tls://", "tls:", "grpcs://", "https://"];
const PLAIN_SCHEMES: [&str; 2] = ["grpc://", "http://"];

/// The address of a listener, ours or another's.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    /// An IPv6 host is held without its brackets.
    Tcp {
        host: String,
        port: u16,
        is_tls: bool,
    },
    Unix(PathBuf),
}

impl Default for Address {
    fn default() -> Self {
        Self::Tcp { host: "127.0.0.1".into(), port: DEFAULT_PORT, is_tls: false }
    }
}

impl Address {
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }

    /// The host and the port, as a URL writes them.
    pub fn authority(&self) -> String {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp { host, port, .. } => format!("{host}:{port}"),
            Self::Unix(_) => "localhost".into(),
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = |why: &str| format!("{text:?} is not an address: {why}");
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            if path.is_empty() {
                return Err(refusal("the path is missing"));
            }
            return Ok(Self::Unix(path.into()));
        }
        if text.contains('@') {
            return Err(
                "an address cannot hold a user or a password; commands take a token from BUILDYARD_TOKEN".into()
            );
        }
        let after_scheme = |schemes: &[&str]| schemes.iter().find_map(|scheme| text.strip_prefix(scheme));
        let after_tls_scheme = after_scheme(&TLS_SCHEMES);
        let authority = after_tls_scheme.or(after_scheme(&PLAIN_SCHEMES)).unwrap_or(text).trim_end_matches('/');
        let wrong_form = || refusal("write HOST:PORT, such as 127.0.0.1:8980, or tls:HOST:PORT, or unix:PATH");
        let (host, port) = authority.rsplit_once(':').ok_or_else(wrong_form)?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:".contains(&byte)) {
            return Err(wrong_form());
        }
        let port = port.parse().map_err(|_| refusal("the port must be 0 to 65535"))?;
        Ok(Self::Tcp { host: host.into(), port, is_tls: after_tls_scheme.is_some() })
    }
}

/// The parser of a flag that takes an [`Address`]. clap's own would repeat a wrong value, with any password in it.
#[derive(Clone)]
pub struct Parser;

impl clap::builder::TypedValueParser for Parser {
    type Value = Address;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        text: &std::ffi::OsStr,
    ) -> Result<Address, clap::Error> {
        let flag = flag.and_then(clap::Arg::get_long).unwrap_or_default();
        text.to_string_lossy().parse().map_err(|why| {
            let message = format!("invalid value for --{flag}: {why}");
            command.clone().error(clap::error::ErrorKind::ValueValidation, message)
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            // Without a scheme, these two would be read back as something else.
            Self::Tcp { host, is_tls: false, .. } if host == "tls" || host == "unix" => {
                write!(f, "grpc://{}", self.authority())
            }
            Self::Unix(path) if path.as_os_str().as_encoded_bytes().starts_with(b"//") => {
                write!(f, "unix://{}", path.display())
            }
            Self::Tcp { is_tls: true, .. } => write!(f, "tls:{}", self.authority()),
            Self::Tcp { is_tls: false, .. } => f.write_str(&self.authority()),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
