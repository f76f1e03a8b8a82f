//! Progress on standard error: a bar on a terminal, else a line every few seconds.

use indicatif::{ProgressBar, ProgressStyle};
use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const LINE_PERIOD: Duration = Duration::from_secs(5);

pub struct Progress {
    bar: Option<ProgressBar>,
    /// The step, and when it last had a line.
    shown: Cell<(&'static str, Instant)>,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: io::stderr().is_terminal().then(|| ProgressBar::no_length().with_style(style)),
            shown: Cell::new(("", Instant::now())),
        }
    }

    pub fn show(&self, step: &'static str, done: u64, total: u64) {
        let ((last_step, last_time), total) = (self.shown.get(), total.max(done).max(1));
        match &self.bar {
            Some(bar) if step == last_step => return bar.set_position(done),
            Some(bar) => {
                bar.reset();
                bar.set_length(total);
                bar.set_message(step);
            }
            None if step == last_step && last_time.elapsed() < LINE_PERIOD => return,
            None => _ = writeln!(io::stderr(), "{step}: {}%", u128::from(done) * 100 / u128::from(total)),
        }
        self.shown.set((step, Instant::now()));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
