//! Progress on standard error: a bar on a terminal, else a line every few seconds.

use indicatif::{ProgressBar, ProgressStyle};
use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const LINE_PERIOD: Duration = Duration::from_secs(5);

/// Shows how far a long command has come. A bar is erased on drop.
pub struct ProgressDisplay {
    /// `None` if standard error is no terminal.
    bar: Option<ProgressBar>,
    step: Cell<&'static str>,
    /// When the latest line was written.
    shown_at: Cell<Instant>,
}

impl ProgressDisplay {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: io::stderr().is_terminal().then(|| ProgressBar::no_length().with_style(style)),
            step: Cell::new(""),
            shown_at: Cell::new(Instant::now()),
        }
    }

    pub fn show(&self, step: &'static str, done: u64, total: u64) {
        let total = total.max(done).max(1);
        let is_new_step = self.step.replace(step) != step;
        match &self.bar {
            Some(bar) if is_new_step => {
                bar.reset();
                bar.set_length(total);
                bar.set_message(step);
            }
            Some(bar) => bar.set_position(done),
            None if is_new_step || self.shown_at.get().elapsed() >= LINE_PERIOD => {
                let percent = u128::from(done) * 100 / u128::from(total);
                let _ = writeln!(io::stderr(), "{step}: {percent}%");
                self.shown_at.set(Instant::now());
            }
            None => {}
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}
