//! Hits that are known to change nothing in the notes. Most hits are repeats, and asking SQLite about each would add a
//! third to the cost of a lookup.

use super::judging::Sighting;
use super::notes::Key;
use hashbrown::DefaultHashBuilder;
use std::cell::{Cell, LazyCell};
use std::hash::{BuildHasher, Hash};

/// They take 2 MiB from the first hit on. A hit whose place another has taken is only looked up again.
const PLACES: usize = 1 << 18;
const COUNTERS: usize = 1 << 14;

/// A hit's mark covers counters of the changes to its action and to its kind, so a change makes the old marks useless.
pub struct Settled {
    hasher: DefaultHashBuilder,
    marks: LazyCell<Vec<Cell<u64>>>,
    changes: Vec<Cell<u32>>,
    resets: Cell<u64>,
}

fn kind<'a>(it: &Sighting<'a>) -> impl Hash + use<'a> {
    (it.instance, it.target, it.mnemonic)
}

impl Settled {
    pub fn new() -> Self {
        Self {
            hasher: DefaultHashBuilder::default(),
            marks: LazyCell::new(|| vec![Cell::new(0); PLACES]),
            changes: vec![Cell::new(0); COUNTERS],
            resets: Cell::new(0),
        }
    }

    fn changes_of(&self, what: impl Hash) -> &Cell<u32> {
        &self.changes[self.hasher.hash_one(what) as usize % COUNTERS]
    }

    fn mark(&self, it: &Sighting<'_>, today: u32) -> (&Cell<u64>, u64) {
        let action = it.key();
        let (hit, changes) =
            (self.hasher.hash_one((action, kind(it))), [self.changes_of(action), self.changes_of(kind(it))]);
        let mark = self.hasher.hash_one((hit, changes.map(Cell::get), self.resets.get(), today));
        (&self.marks[hit as usize % PLACES], mark)
    }

    pub fn contains(&self, it: &Sighting<'_>, today: u32) -> bool {
        let (place, mark) = self.mark(it, today);
        place.get() == mark
    }

    pub fn insert(&self, it: &Sighting<'_>, today: u32) {
        let (place, mark) = self.mark(it, today);
        place.set(mark);
    }

    pub fn forget_action(&self, action: Key) {
        self.changes_of(action).update(|count| count.wrapping_add(1));
    }

    /// Forgets all hits of this instance, target and mnemonic.
    pub fn forget_kind(&self, it: &Sighting<'_>) {
        self.changes_of(kind(it)).update(|count| count.wrapping_add(1));
    }

    pub fn forget_all(&self) {
        self.resets.update(|count| count + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HIT: Sighting<'_> =
        Sighting { instance: "", invocation: "a", target: "//:t", mnemonic: "Cc", hash: &[1], size: 1, time_ms: 1 };

    #[test]
    fn a_hit_is_settled_for_any_invocation_but_only_as_it_was_and_for_the_day() {
        let settled = Settled::new();
        assert!(!settled.contains(&HIT, 1));
        settled.insert(&HIT, 1);
        assert!(settled.contains(&Sighting { invocation: "b", time_ms: 2, ..HIT }, 1));
        assert!(!settled.contains(&HIT, 2));
        assert!(!settled.contains(&Sighting { hash: &[2], ..HIT }, 1));
        assert!(!settled.contains(&Sighting { target: "//:u", ..HIT }, 1));
    }

    #[test]
    fn each_change_unsettles_it() {
        let changes: [fn(&Settled); 3] = [
            |settled| settled.forget_action(HIT.key()),
            |settled| settled.forget_kind(&Sighting { hash: &[2], ..HIT }),
            Settled::forget_all,
        ];
        for change in changes {
            let settled = Settled::new();
            settled.insert(&HIT, 1);
            change(&settled);
            assert!(!settled.contains(&HIT, 1));
        }
    }
}
