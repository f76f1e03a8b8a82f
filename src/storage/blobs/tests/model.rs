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
    /// Keeps this many 256ths of what each file had not synced.
    PowerCut(u8),
    /// The file, and the place in 256ths.
    Truncate(usize, u8),
    Flip(usize, u8),
}

fn steps(with_damage: bool) -> impl Strategy<Value = Vec<Step>> {
    let length = prop_oneof![2 => 0..200usize, 5 => 200..17_000usize, 4 => 17_000..200_000usize, 1 => Just(128 << 10)];
    let damage = prop_oneof![
        (any::<usize>(), any::<u8>()).prop_map(|(file, at)| Step::Truncate(file, at)),
        (any::<usize>(), any::<u8>()).prop_map(|(file, at)| Step::Flip(file, at)),
    ];
    let step = prop_oneof![
        60 => (0..KEYS, length).prop_map(|(key, length)| Step::Put(key, length)),
        25 => (0..KEYS).prop_map(Step::Get),
        4 => (0..KEYS).prop_map(Step::Remove),
        3 => Just(Step::Sync),
        3 => Just(Step::Trim),
        1 => Just(Step::Restart),
        1 => Just(Step::Kill),
        1 => any::<u8>().prop_map(Step::PowerCut),
        2 => damage.prop_map(move |step| if with_damage { step } else { Step::Trim }),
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
    used: usize,
}

struct Model {
    fixture: Fixture,
    keys: HashMap<String, Expected>,
    time: usize,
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
        (expected.in_doubt, expected.has_unsynced_version, expected.used) = (false, true, self.time);
    }

    /// An entry may be evicted only once much else has been used after it. A key's dead versions count too, since
    /// they were alive when the entry may have gone.
    fn may_be_evicted(&self, expected: &Expected, used_since: &[(usize, u64)]) -> bool {
        let since: u64 = used_since.iter().filter(|(time, _)| *time >= expected.used).map(|(_, bytes)| bytes).sum();
        expected.used < self.order_known_from || since > MAX_SIZE * 3 / 10
    }

    fn check(&mut self, name: &str, uses: &[(usize, u64)]) -> u64 {
        let found = self.fixture.get(name);
        let length = found.as_ref().map_or(0, |data| data.len() as u64);
        let Some(expected) = self.keys.get(name) else {
            assert_eq!(found, None);
            return 0;
        };
        let allowed =
            &expected.versions[if expected.in_doubt { expected.durable } else { expected.versions.len() - 1 }..];
        let is_excused = found.is_none() && (expected.in_doubt || self.may_be_evicted(expected, uses));
        assert!(allowed.contains(&found) || is_excused, "{name} has {:?} bytes", found.map(|data| data.len()));
        if found.is_some() {
            self.keys.get_mut(name).unwrap().used = self.time;
        }
        length
    }

    fn synced(&mut self) {
        for expected in self.keys.values_mut().filter(|expected| !expected.in_doubt) {
            (expected.durable, expected.has_unsynced_version) = (expected.versions.len() - 1, false);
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

    fn damage(&mut self, file: usize, at: u8, how: fn(&Path, u64)) {
        let files = self.fixture.data_files();
        let Some(path) = files.get(file % files.len().max(1)) else { return };
        let length = path.metadata().unwrap().len();
        if length > 0 {
            how(path, length * u64::from(at) / 256);
        }
        self.keys.values_mut().for_each(|expected| (expected.in_doubt, expected.durable) = (true, 0));
    }
}

fn run(steps: Vec<Step>) {
    let mut model = Model { fixture: Fixture::new(MAX_SIZE), keys: HashMap::new(), time: 0, order_known_from: 0 };
    let mut uses = Vec::new();
    for step in steps {
        model.time += 1;
        match step {
            Step::Put(key, length) => {
                model.write(key.to_string(), Some(content(model.time as u64, length)));
                uses.push((model.time, length as u64 + 8 * KIB));
            }
            Step::Get(key) => {
                let length = model.check(&key.to_string(), &uses);
                uses.push((model.time, length));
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
                    Step::Truncate(file, at) => model.damage(file, at, truncate),
                    Step::Flip(file, at) => model.damage(file, at, flip_byte),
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
        let (on_disk, counted) = (model.fixture.disk_use(), model.fixture.store.usage().size);
        assert!(on_disk <= counted && counted <= MAX_SIZE, "{on_disk} bytes on disk, {counted} counted");
    }
    (0..KEYS).for_each(|key| _ = model.check(&key.to_string(), &uses));
}

proptest! {
    #![proptest_config(Config { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..Config::default() })]

    #[test]
    fn the_store_is_a_map_through_eviction_restarts_and_power_cuts(steps in steps(false)) {
        run(steps);
    }

    #[test]
    fn damage_loses_entries_but_never_changes_one(steps in steps(true)) {
        run(steps);
    }
}
