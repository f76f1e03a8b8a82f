//! The daemon's log, on standard error.

use anyhow::Result;
use serde::Deserialize;
use std::io::IsTerminal;
use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// The modules that a release had under another name, each with its name of today. Users' settings may hold the former.
const MOVED_MODULES: [(&str, &str); 10] = [
    ("buildyard::assets", "buildyard::cache::assets"),
    ("buildyard::blobs", "buildyard::storage::blobs"),
    ("buildyard::build_events", "buildyard::insight::build_events"),
    ("buildyard::lease", "buildyard::storage::leases"),
    ("buildyard::remote", "buildyard::cache::remote"),
    ("buildyard::sandbox", "buildyard::execution::sandbox"),
    ("buildyard::sql", "buildyard::storage::sql"),
    ("buildyard::store", "buildyard::storage::log"),
    ("buildyard::upstream", "buildyard::cache::upstream"),
    ("buildyard::why", "buildyard::insight::why"),
];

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
        let is_clear = |directive: &str| directive.contains('=') || directive.trim().parse::<LevelFilter>().is_ok();
        if EnvFilter::try_new(text).is_err() || !text.split(',').all(is_clear) {
            return Err(format!("{text:?} is not a log level: use error, warn, info, debug, trace or MODULE=LEVEL"));
        }
        Ok(Self(text.into()))
    }
}

impl Filter {
    /// The directives as [`EnvFilter`] must be given them.
    fn directives(&self) -> String {
        self.0.split(',').map(translate).collect::<Vec<_>>().join(",")
    }
}

/// Turns one directive of a user's into what it means.
fn translate(directive: &str) -> String {
    let trimmed = directive.trim();
    // Libraries have far too much to say at these levels, headers included.
    if let Ok(Level::DEBUG | Level::TRACE) = trimmed.parse() {
        return format!("info,buildyard={trimmed}");
    }
    for (old_name, new_name) in MOVED_MODULES {
        if let Some(rest) = trimmed.strip_prefix(old_name) {
            return format!("{new_name}{rest}");
        }
    }
    directive.into()
}

pub struct Options {
    pub level: Filter,
    pub format: Format,
}

/// Starts the log of this process.
pub fn init(options: &Options) -> Result<()> {
    let filter = EnvFilter::try_new(options.level.directives())?;
    let builder =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    let has_colours = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let outcome = match options.format {
        Format::Text => builder.with_ansi(has_colours).with_target(false).try_init(),
        Format::Json => builder.json().try_init(),
    };
    outcome.map_err(anyhow::Error::from_boxed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::path::Path;

    #[test]
    fn released_module_names_are_translated_and_others_stay() {
        for (given, meant) in [
            ("warn,buildyard::store=debug", "warn,buildyard::storage::log=debug"),
            ("buildyard::upstream::link=off", "buildyard::cache::upstream::link=off"),
            ("debug,buildyard::why=error", "info,buildyard=debug,buildyard::insight::why=error"),
            ("buildyard::storage::log=info,h2=trace", "buildyard::storage::log=info,h2=trace"),
        ] {
            assert_eq!(given.parse::<Filter>().unwrap().directives(), meant);
        }
    }

    /// It fails when a module moves again, or when a new one takes a name that would be translated.
    #[test]
    fn each_released_module_name_leads_to_a_module_of_today() {
        let exists = |module: &str| {
            let relative = module.replacen("buildyard", "src", 1).replace("::", "/");
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(relative);
            path.join("mod.rs").exists() || path.with_extension("rs").exists()
        };
        for (old_name, new_name) in MOVED_MODULES {
            assert!(exists(new_name), "{new_name}");
            assert!(!exists(old_name), "{old_name}");
        }
    }
}
