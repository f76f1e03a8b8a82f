//! What the modules named `fuzz` share. `mutation` makes the inputs, and this file adds a bound on memory.

mod mutation;

pub use mutation::run;

/// How many mutations are tried unless BUILDYARD_FUZZ_SECONDS is set.
const QUICK_COUNT: usize = 500;

/// Fails if `work` holds more memory at once than `input` can account for.
pub fn bounded<T>(input: &[u8], work: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(work())).bytes_max;
    assert!(peak <= (1 << 20) + 256 * input.len() as u64, "{} bytes of input took {peak} of memory", input.len());
    result.unwrap()
}

/// Gives `check` the samples and mutations of them, within [`bounded`]. It returns whether it accepts its input.
pub fn bytes(samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&[u8]) -> bool) {
    run(QUICK_COUNT, samples, |input| bounded(input, || check(input)));
}

/// Like [`bytes`], for a parser of text.
pub fn text(samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&str) -> bool) {
    bytes(samples, |input| check(&String::from_utf8_lossy(input)));
}

/// The value that a parser returned, if any. A refusal must be short enough for a gRPC status.
pub fn accepted<T>(outcome: Result<T, impl ToString>) -> Option<T> {
    if let Err(error) = &outcome {
        assert!(error.to_string().len() < 8 << 10, "the message is too long");
    }
    outcome.ok()
}
