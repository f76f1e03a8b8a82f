//! The address of a PostgreSQL database, as users write it.

use std::str::FromStr;
use std::time::Duration;
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;

/// How long a server may be silent, while we connect and afterwards.
const NETWORK_TIMEOUT: Duration = Duration::from_secs(30);

/// A parsed URL. It may hold a password, so it has no `Display` or `Debug`.
#[derive(Clone)]
pub struct PostgresUrl(Box<Config>);

impl PostgresUrl {
    pub(super) fn config(&self) -> &Config {
        &self.0
    }
}

impl FromStr for PostgresUrl {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        // TLS is always verified here, and the crate knows only one name for it.
        let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
        let mut config = Config::from_str(&url).map_err(|_| {
            "it is not a PostgreSQL URL: write postgres://USER:PASSWORD@HOST:PORT/DATABASE, with odd characters as %XX"
        })?;
        if config.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            config.password(password);
        }
        // Debian's server offers TLS with a certificate that nobody has signed.
        if config.get_ssl_mode() == SslMode::Prefer {
            config.ssl_mode(SslMode::Disable);
        }
        config.connect_timeout(NETWORK_TIMEOUT).tcp_user_timeout(NETWORK_TIMEOUT).keepalives_idle(NETWORK_TIMEOUT);
        Ok(Self(config.into()))
    }
}
