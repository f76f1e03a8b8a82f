//! The command line that all benchmarks have in common.

use anyhow::ensure;
use std::ops::RangeInclusive;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Common {
    /// Run only these
    names: Vec<String>,
    /// The daemon to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_buildyard"))]
    pub binary: PathBuf,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

impl Common {
    pub fn check_names(&self, known: &[String]) -> anyhow::Result<()> {
        for name in &self.names {
            ensure!(known.contains(name), "no benchmark is named {name}; there are: {}", known.join(" "));
        }
        Ok(())
    }

    pub fn wants(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.iter().any(|wanted| wanted == name)
    }
}

/// Gives nothing under `cargo test --all-targets`, which runs benchmarks too, but without `--bench`.
pub fn parse<T: clap::Parser>() -> Option<T> {
    std::env::args().any(|argument| argument == "--bench").then(T::parse)
}

/// A parser for the numbers that bound a run.
pub fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}
