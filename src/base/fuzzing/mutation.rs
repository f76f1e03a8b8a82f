//! Seeded mutation of valid samples. tests/daemon uses this file too.

use std::io::Write;
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

const MAX_INPUT_BYTES: usize = 64 << 10;
/// An input that takes this long has met an endless loop.
const INPUT_TIMEOUT: Duration = Duration::from_secs(120);
/// Text that parsers treat specially, separated by `|`.
const PIECES: &str = "/|//|://|:|@|#|?|=|,|;|.|..|-|--|*|%|%00|%2f|\"|'|\\|{|}|[|]|<|>|(|)| |\t|\n|\r|\0|\x1b[|é|\u{a0}|\
    \u{feff}|\u{202e}|𝄞|0|-1|+1|1e999|65536|4294967296|9223372036854775807|18446744073709551616|null";
const NUMBERS: [u64; 8] = [0, 1, 0x7f, 0x80, 0x0fff_ffff, 0x7fff_ffff, i64::MAX as u64, u64::MAX];

/// The random number generator SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % end as u64) as usize
    }

    /// A range within `length` bytes, which is mostly short.
    fn range(&mut self, length: usize) -> Range<usize> {
        let start = self.below(length + 1);
        let max_length = 2 << self.below(8);
        start..length.min(start + self.below(max_length))
    }

    /// Makes one change to `input`. It may take a part from `other`.
    fn mutate(&mut self, input: &mut Vec<u8>, other: &[u8]) {
        let range = self.range(input.len());
        let at = range.start;
        let bytes_left = input.len() - at;
        let piece = PIECES.split('|').nth(self.below(PIECES.split('|').count())).unwrap();
        let (replaced, replacement): (_, Vec<u8>) = match self.below(20) {
            // Flip a bit.
            0..3 if bytes_left > 0 => (at..at + 1, vec![input[at] ^ 1 << self.below(8)]),
            // Set a byte.
            3..5 => (at..at + bytes_left.min(1), vec![self.below(256) as u8]),
            // Set a number of 1 to 8 bytes.
            5..7 => {
                let width = bytes_left.min(1 << self.below(4));
                let number = NUMBERS[self.below(NUMBERS.len())];
                (at..at + width, number.to_le_bytes()[..width].into())
            }
            // Delete a part, or replace it.
            7..9 => (range, Vec::new()),
            9..11 => (range, piece.into()),
            // Insert a part of the other sample.
            11..14 => (at..at, other[self.range(other.len())].into()),
            // Cut the end off.
            14 => (at..input.len(), Vec::new()),
            // Repeat a part many times.
            15 => (at..at, input[range].repeat(1 << self.below(13))),
            _ => (at..at, piece.into()),
        };
        input.splice(replaced, replacement);
        input.truncate(MAX_INPUT_BYTES);
    }
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

/// Says how to get `input` again.
fn describe(seed: u64, input: &[u8]) -> String {
    format!("BUILDYARD_FUZZ_SEED={seed} gave the input b\"{}\"", input.escape_ascii())
}

/// Ends the process if one input takes too long. `started_inputs` gets each input before it is tried.
fn watch(seed: u64, started_inputs: &mpsc::Receiver<Vec<u8>>) {
    let mut input = Vec::new();
    loop {
        match started_inputs.recv_timeout(INPUT_TIMEOUT) {
            Ok(next) => input = next,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                // The test harness would keep back what `eprintln!` writes.
                let _ = writeln!(std::io::stderr(), "stuck: {}", describe(seed, &input));
                std::process::exit(1);
            }
        }
    }
}

/// Gives `check` the samples, and then `count` mutations of them, or as many as BUILDYARD_FUZZ_SECONDS has time for.
/// `check` returns whether the input was accepted, as each sample must be.
pub fn run(count: usize, samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&[u8]) -> bool) {
    let deadline = variable("BUILDYARD_FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let seed = match variable("BUILDYARD_FUZZ_SEED") {
        Some(seed) => seed,
        None if deadline.is_some() => SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
        None => 1,
    };
    let (watcher, started_inputs) = mpsc::channel();
    std::thread::spawn(move || watch(seed, &started_inputs));
    let mut is_accepted = |input: &[u8]| {
        watcher.send(input.into()).unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(input)));
        outcome.unwrap_or_else(|_| panic!("{}", describe(seed, input)))
    };
    for sample in samples.iter().map(AsRef::as_ref) {
        assert!(is_accepted(sample), "the sample b\"{}\" is refused", sample.escape_ascii());
    }

    let mut random = Random(seed);
    let mut tried = 0;
    let mut accepted = 0;
    while deadline.map_or(tried < count, |deadline| Instant::now() < deadline) {
        let mut input = samples[random.below(samples.len())].as_ref().to_vec();
        let mutations = 1 << random.below(3);
        for _ in 0..mutations {
            let other = samples[random.below(samples.len())].as_ref();
            random.mutate(&mut input, other);
        }
        tried += 1;
        if is_accepted(&input) {
            accepted += 1;
        }
    }
    println!("{tried} inputs, {accepted} accepted");
}
