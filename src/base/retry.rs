//! Trying again after a transient failure, with growing pauses.

use std::time::Duration;

/// A series of pauses, each twice the one before, up to a maximum.
#[derive(Clone, Copy)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { first, max, next: first }
    }

    /// Pauses that do not grow.
    pub const fn constant(pause: Duration) -> Self {
        Self::new(pause, pause)
    }

    /// Returns the next pause, for a caller that waits in its own way.
    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.max.min(2 * pause);
        pause
    }

    /// Sleeps for the next pause.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Goes back to the first pause, after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

/// Repeats `attempt` until it succeeds, or `should_retry` declines its error. A caller that has a deadline wraps this
/// in a timeout.
pub async fn retry<T, E, F>(
    mut backoff: Backoff,
    mut attempt: impl FnMut() -> F,
    mut should_retry: impl FnMut(&E) -> bool,
) -> Result<T, E>
where
    F: Future<Output = Result<T, E>>,
{
    loop {
        match attempt().await {
            Err(error) if should_retry(&error) => {}
            outcome => return outcome,
        }
        backoff.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::time::Instant;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn pauses_double_up_to_the_maximum_and_begin_again_after_a_reset() {
        let mut backoff = Backoff::new(SECOND, 5 * SECOND);
        let pauses: Vec<_> = (0..5).map(|_| backoff.next_pause().as_secs()).collect();
        assert_eq!(pauses, [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!(backoff.next_pause(), SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn only_transient_errors_are_retried() {
        let began = Instant::now();
        let mut outcomes = [Err("busy"), Err("busy"), Err("denied"), Ok(())].into_iter();
        let attempt = || std::future::ready(outcomes.next().unwrap());
        let outcome = retry(Backoff::new(SECOND, 5 * SECOND), attempt, |error| *error == "busy").await;
        assert_eq!(outcome, Err("denied"));
        assert_eq!(began.elapsed(), 3 * SECOND);
    }
}
