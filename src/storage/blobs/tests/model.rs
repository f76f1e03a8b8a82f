//! Random operations, checked against a plain map.

use super::*;
use crate::base::size::{KIB, MIB};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const MAX_SIZE: u64 = 2 * MIB;
const KEYS: u8 = 60;

#[derive(Clone, Debug)]
enum Step {
    Put(u8, usize),
    Get(u8),
    Remove(u8),
    Sync,
    Trim,
    Restart,
    Kill,
    /// A power cut that keeps this many 256ths of what each file had not synced.
    PowerCut(u8),
    Truncate(DamageSite),
    Flip(DamageSite),
}

#[derive(Clone, Copy, Debug)]
struct DamageSite {
    /// Chooses one of the store's data files.
    file: usize,
    /// The position in that file, in 256ths of its length.
    fraction: u8,
}

/// The faults that a series of steps may have.
#[derive(Clone, Copy, PartialEq)]
enum Faults {
    Crashes,
    CrashesAndDamage,
}

/// One read or write, as eviction counts it.
struct Use {
    time: usize,
    bytes: u64,
}

fn steps(faults: Faults) -> impl Strategy<Value = Vec<Step>> {
    let length = prop_oneof![2 => 0..200usize, 5 => 200..17_000usize, 4 => 17_000..200_000usize, 1 => Just(128 << 10)];
    let site = || (any::<usize>(), any::<u8>()).prop_map(|(file, fraction)| DamageSite { file, fraction });
    let damage = prop_oneof![site().prop_map(Step::Truncate), site().prop_map(Step::Flip)];
    let step = prop_oneof![
        60 => (0..KEYS, length).prop_map(|(key, length)| Step::Put(key, length)),
        25 => (0..KEYS).prop_map(Step::Get),
        4 => (0..KEYS).prop_map(Step::Remove),
        3 => Just(Step::Sync),
        3 => Just(Step::Trim),
        1 => Just(Step::Restart),
        1 => Just(Step::Kill),
        1 => any::<u8>().prop_map(Step::PowerCut),
        2 => damage.prop_map(move |step| if faults == Faults::CrashesAndDamage { step } else { Step::Trim }),
    ];
    prop::collection::vec(step, 150..300)
}

/// What a key may hold. The last version is the latest; `None` is absence.
#[derive(Default)]
struct Expected {
    versions: Vec<Option<Vec<u8>>>,
    /// Versions before this one must never come back.
    durable: usize,
    has_unsynced_version: bool,
    /// Whether a fault may have brought an earlier version back or taken the key away.
    in_doubt: bool,
    last_used: usize,
}

struct Model {
    fixture: Fixture,
    keys: HashMap<String, Expected>,
    time: usize,
    uses: Vec<Use>,
    /// Uses before this time are not known to the store, because it was killed before saving them.
    order_known_from: usize,
}

impl Model {
    fn write(&mut self, name: String, version: Option<Vec<u8>>) {
        match &version {
            Some(data) => self.fixture.put(&name, data).unwrap(),
            None => remove(&self.fixture.store, &name),
        }
        let expected = self.keys.entry(name).or_default();
        expected.versions.push(version);
        expected.in_doubt = false;
        expected.has_unsynced_version = true;
        expected.last_used = self.time;
    }

    /// An entry may be evicted only once much else has been used after it. A key's dead versions count too, since
    /// they were alive when the entry may have gone.
    fn may_be_evicted(&self, expected: &Expected) -> bool {
        let later_uses = self.uses.iter().filter(|usage| usage.time >= expected.last_used);
        let bytes_since: u64 = later_uses.map(|usage| usage.bytes).sum();
        expected.last_used < self.order_known_from || bytes_since > MAX_SIZE * 3 / 10
    }

    /// Reads a key, and requires it to hold a version that it may hold. Returns the length found.
    fn check(&mut self, name: &str) -> u64 {
        let found = self.fixture.get(name);
        let length = found.as_ref().map_or(0, |data| data.len() as u64);
        let Some(expected) = self.keys.get(name) else {
            assert_eq!(found, None);
            return 0;
        };
        let oldest_allowed = if expected.in_doubt { expected.durable } else { expected.versions.len() - 1 };
        let allowed = &expected.versions[oldest_allowed..];
        let is_excused = found.is_none() && (expected.in_doubt || self.may_be_evicted(expected));
        assert!(allowed.contains(&found) || is_excused, "{name} has {:?} bytes", found.map(|data| data.len()));
        if found.is_some() {
            self.keys.get_mut(name).unwrap().last_used = self.time;
        }
        length
    }

    fn synced(&mut self) {
        for expected in self.keys.values_mut().filter(|expected| !expected.in_doubt) {
            expected.durable = expected.versions.len() - 1;
            expected.has_unsynced_version = false;
        }
    }

    fn cut_power(&mut self, kept: u8) {
        for path in self.fixture.data_files() {
            let length = path.metadata().unwrap().len();
            let synced = self.fixture.disk.synced.lock().get(&path).copied().unwrap_or(0).min(length);
            truncate(&path, synced + (length - synced) * u64::from(kept) / 256);
        }
        for expected in self.keys.values_mut() {
            expected.in_doubt |= expected.has_unsynced_version;
        }
    }

    fn damage(&mut self, site: DamageSite, how: fn(&Path, u64)) {
        let files = self.fixture.data_files();
        let Some(path) = files.get(site.file % files.len().max(1)) else { return };
        let length = path.metadata().unwrap().len();
        if length > 0 {
            how(path, length * u64::from(site.fraction) / 256);
        }
        for expected in self.keys.values_mut() {
            expected.in_doubt = true;
            expected.durable = 0;
        }
    }
}

fn run(steps: Vec<Step>) {
    let mut model =
        Model { fixture: Fixture::new(MAX_SIZE), keys: HashMap::new(), time: 0, uses: Vec::new(), order_known_from: 0 };
    for step in steps {
        model.time += 1;
        match step {
            Step::Put(key, length) => {
                model.write(key.to_string(), Some(content(model.time as u64, length)));
                model.uses.push(Use { time: model.time, bytes: length as u64 + 8 * KIB });
            }
            Step::Get(key) => {
                let length = model.check(&key.to_string());
                model.uses.push(Use { time: model.time, bytes: length });
            }
            Step::Remove(key) => model.write(key.to_string(), None),
            Step::Trim => model.fixture.store.trim().unwrap(),
            Step::Sync => {
                model.fixture.store.sync().unwrap();
                model.synced();
            }
            Step::Restart => {
                model.fixture.restart();
                model.synced();
            }
            Step::Kill | Step::PowerCut(_) | Step::Truncate(..) | Step::Flip(..) => {
                match step {
                    Step::PowerCut(kept) => model.cut_power(kept),
                    Step::Truncate(site) => model.damage(site, truncate),
                    Step::Flip(site) => model.damage(site, flip_byte),
                    _ => {}
                }
                let held: Vec<_> = model.keys.keys().filter(|name| model.fixture.has(name)).cloned().collect();
                model.fixture.reopen();
                for name in held.iter().filter(|name| !model.keys[*name].in_doubt) {
                    assert!(model.fixture.has(name), "{name} was lost in {step:?}");
                }
                model.order_known_from = model.time;
            }
        }
        let on_disk = model.fixture.disk_use();
        let counted = model.fixture.store.usage().size;
        assert!(on_disk <= counted && counted <= MAX_SIZE, "{on_disk} bytes on disk, {counted} counted");
    }
    for key in 0..KEYS {
        model.check(&key.to_string());
    }
}

proptest! {
    #![proptest_config(Config { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Config::default() })]

    #[test]
    fn the_store_is_a_map_through_eviction_restarts_and_power_cuts(steps in steps(Faults::Crashes)) {
        run(steps);
    }

    #[test]
    fn damage_loses_entries_but_never_changes_one(steps in steps(Faults::CrashesAndDamage)) {
        run(steps);
    }
}
