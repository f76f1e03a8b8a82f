//! The daemon's log, on standard error.

use anyhow::Result;
use serde::Deserialize;
use std::io::IsTerminal;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// A level, or directives such as `info,buildyard::api=debug`.
#[derive(Clone)]
pub struct Filter(String);

impl Default for Filter {
    fn default() -> Self {
        Self("info".into())
    }
}

impl std::str::FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // To the parser a misspelt level is the name of a module, and would silence the log.
        let is_clear =
            |part: &str| part.contains('=') || part.trim().parse::<tracing::level_filters::LevelFilter>().is_ok();
        match EnvFilter::try_new(text) {
            Ok(_) if text.split(',').all(is_clear) => Ok(Self(text.into())),
            _ => Err(format!("{text:?} is not a log level: use error, warn, info, debug, trace or MODULE=LEVEL")),
        }
    }
}

pub struct Options {
    pub level: Filter,
    pub format: Format,
}

pub fn init(options: &Options) -> Result<()> {
    // Libraries have far too much to say at these levels, headers included.
    let ours_alone = |part: &str| match part.trim().parse() {
        Ok(tracing::Level::DEBUG | tracing::Level::TRACE) => format!("info,buildyard={}", part.trim()),
        _ => part.into(),
    };
    let directives = options.level.0.split(',');
    let filter = EnvFilter::try_new(directives.map(ours_alone).collect::<Vec<_>>().join(","))?;
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    let colours = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match options.format {
        Format::Text => logs.with_ansi(colours).with_target(false).try_init(),
        Format::Json => logs.json().try_init(),
    }
    .map_err(anyhow::Error::from_boxed)
}
