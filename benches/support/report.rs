//! Figures beside their targets. A miss is reported and is no error, since a busy machine causes misses too.

use std::fmt;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&match self {
            Self::AtLeast(limit) => format!(">= {limit}"),
            Self::AtMost(limit) => format!("<= {limit}"),
        })
    }
}

#[derive(Default)]
pub struct Report {
    met: usize,
    missed: Vec<String>,
}

impl Report {
    /// Counts the outcome, and gives it as text.
    pub fn judge(&mut self, name: &str, value: f64, target: Target) -> String {
        let met = match target {
            Target::AtLeast(limit) => value >= limit,
            Target::AtMost(limit) => value <= limit,
        };
        if met {
            self.met += 1;
        } else {
            self.missed.push(name.into());
        }
        format!("{target:<8} {}", if met { "met" } else { "MISSED" })
    }

    /// Prints one figure on a line of its own.
    pub fn figure(&mut self, name: &str, value: f64, unit: &str, target: Option<Target>) {
        let verdict = target.map(|target| self.judge(name, value, target)).unwrap_or_default();
        let decimals = usize::from(value.fract() != 0.0);
        println!("{}", format!("{name:<58}{value:>9.decimals$} {unit:<6}{verdict}").trim_end());
    }

    pub fn finish(self) {
        println!("\nTargets: {} met, {} missed", self.met, self.missed.len());
        self.missed.iter().for_each(|name| println!("  missed: {name}"));
    }
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

pub fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
