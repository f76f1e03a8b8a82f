//! Seeded mutation of valid samples. tests/daemon uses this file too.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

const LONGEST_INPUT: usize = 64 << 10;
/// An input that takes this long has met an endless loop.
const STUCK: Duration = Duration::from_secs(120);
const PIECES: &str = "/|//|://|:|@|#|?|=|,|;|.|..|-|--|*|%|%00|%2f|\"|'|\\|{|}|[|]|<|>|(|)| |\t|\n|\r|\0|\x1b[|é|\u{a0}|\
    \u{feff}|\u{202e}|𝄞|0|-1|+1|1e999|65536|4294967296|9223372036854775807|18446744073709551616|null";
const NUMBERS: [u64; 8] = [0, 1, 0x7f, 0x80, 0x0fff_ffff, 0x7fff_ffff, i64::MAX as u64, u64::MAX];

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % end as u64) as usize
    }

    /// Mostly a short one.
    fn range(&mut self, length: usize) -> std::ops::Range<usize> {
        let (start, most) = (self.below(length + 1), 2 << self.below(8));
        start..length.min(start + self.below(most))
    }

    fn mutate(&mut self, input: &mut Vec<u8>, other: &[u8]) {
        let range = self.range(input.len());
        let (at, rest) = (range.start, input.len() - range.start);
        let piece = PIECES.split('|').nth(self.below(PIECES.split('|').count())).unwrap();
        let (replaced, new): (_, Vec<u8>) = match self.below(20) {
            0..3 if rest > 0 => (at..at + 1, vec![input[at] ^ 1 << self.below(8)]),
            3..5 => (at..at + rest.min(1), vec![self.below(256) as u8]),
            5..7 => {
                let width = rest.min(1 << self.below(4));
                (at..at + width, NUMBERS[self.below(NUMBERS.len())].to_le_bytes()[..width].into())
            }
            7..9 => (range, Vec::new()),
            9..11 => (range, piece.into()),
            11..14 => (at..at, other[self.range(other.len())].into()),
            14 => (at..input.len(), Vec::new()),
            15 => (at..at, input[range].repeat(1 << self.below(13))),
            _ => (at..at, piece.into()),
        };
        input.splice(replaced, new);
        input.truncate(LONGEST_INPUT);
    }
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

/// Gives `check` the samples, and then `count` mutations of them, or as many as BUILDYARD_FUZZ_SECONDS has time for.
/// It returns whether the input was accepted, as each sample must be.
pub fn run(count: usize, samples: &[impl AsRef<[u8]>], mut check: impl FnMut(&[u8]) -> bool) {
    let deadline = variable("BUILDYARD_FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let fresh = || deadline.map(|_| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs());
    let seed = variable("BUILDYARD_FUZZ_SEED").or_else(fresh).unwrap_or(1);
    let report = move |input: &[u8]| format!("BUILDYARD_FUZZ_SEED={seed} gave the input b\"{}\"", input.escape_ascii());
    let (started, watched) = mpsc::channel::<Vec<u8>>();
    std::thread::spawn(move || {
        let mut input = Vec::new();
        loop {
            match watched.recv_timeout(STUCK) {
                Ok(next) => input = next,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    // Past the test harness, which would keep it back.
                    _ = std::io::Write::write_all(
                        &mut std::io::stderr(),
                        format!("stuck: {}\n", report(&input)).as_bytes(),
                    );
                    std::process::exit(1);
                }
            }
        }
    });
    let mut is_accepted = |input: &[u8]| {
        started.send(input.into()).unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(input)));
        outcome.unwrap_or_else(|_| panic!("{}", report(input)))
    };
    for sample in samples.iter().map(AsRef::as_ref) {
        assert!(is_accepted(sample), "the sample b\"{}\" is refused", sample.escape_ascii());
    }
    let (mut random, mut tried, mut accepted) = (Random(seed), 0, 0);
    while deadline.map_or(tried < count, |deadline| Instant::now() < deadline) {
        let mut input = samples[random.below(samples.len())].as_ref().to_vec();
        for _ in 0..1 << random.below(3) {
            let other = samples[random.below(samples.len())].as_ref();
            random.mutate(&mut input, other);
        }
        (tried, accepted) = (tried + 1, accepted + usize::from(is_accepted(&input)));
    }
    println!("{tried} inputs, {accepted} accepted");
}
