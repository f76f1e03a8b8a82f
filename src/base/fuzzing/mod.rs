//! What the modules named `fuzz` share.

mod mutation;

pub use mutation::run;

const QUICK: usize = 500;

/// Fails if `work` holds more memory at once than `input` can account for.
pub fn bounded<T>(input: &[u8], work: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(work())).bytes_max;
    assert!(peak <= (1 << 20) + 256 * input.len() as u64, "{} bytes of input took {peak} of memory", input.len());
    result.unwrap()
}

pub fn bytes(samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&[u8]) -> bool) {
    run(QUICK, samples, |input| bounded(input, || check(input)));
}

pub fn text(samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&str) -> bool) {
    bytes(samples, |input| check(&String::from_utf8_lossy(input)));
}

/// The value, if there is one. A refusal must be short enough for a gRPC status.
pub fn accepted<T>(outcome: Result<T, impl ToString>) -> Option<T> {
    outcome.map_err(|error| assert!(error.to_string().len() < 8 << 10, "the message is too long")).ok()
}
