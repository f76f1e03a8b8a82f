//! The order in which waiting executions run: by priority, and within one priority fairly between their owners.

use super::platform::{Need, Offer};
use hashbrown::HashMap;
use std::collections::BTreeSet;
use std::sync::Arc;
use uuid::Uuid;

/// Passed over this often, an owner goes next whatever the priorities.
const PATIENCE: u32 = 8;

/// The person or build that waits.
pub type Owner = Arc<str>;

/// An execution has one for each owner that asked for it.
#[derive(Clone)]
pub struct Place {
    pub owner: Owner,
    pub priority: i32,
    /// Lower is earlier.
    pub arrival: u64,
}

#[derive(Default)]
struct Share {
    lanes: HashMap<Arc<Need>, BTreeSet<(i32, u64, Uuid)>>,
    running: usize,
    last_turn: u64,
    passed_over: u32,
}

#[derive(Default)]
pub struct Queue {
    shares: HashMap<Owner, Share>,
    turns: u64,
}

impl Queue {
    pub fn add(&mut self, id: Uuid, need: &Arc<Need>, place: &Place) {
        let share = self.shares.entry(place.owner.clone()).or_default();
        share.lanes.entry(need.clone()).or_default().insert((place.priority, place.arrival, id));
    }

    pub fn remove(&mut self, id: Uuid, need: &Need, place: &Place) {
        self.change(&place.owner, |share| {
            let lane = share.lanes.get_mut(need);
            if lane.is_some_and(|lane| lane.remove(&(place.priority, place.arrival, id)) && lane.is_empty()) {
                share.lanes.remove(need);
            }
        });
    }

    /// Chooses what `offer` runs next, and counts it as running for its owner. The caller removes its places.
    pub fn choose(&mut self, offer: &Offer) -> Option<(Uuid, Owner)> {
        let mut candidates: Vec<_> = (self.shares.iter_mut())
            .filter_map(|(owner, share)| {
                let heads =
                    share.lanes.iter().filter(|(need, _)| offer.meets(need)).filter_map(|(_, lane)| lane.first());
                Some((*heads.min()?, owner, share))
            })
            .collect();
        let urgent = candidates.iter().map(|((priority, ..), ..)| *priority).min()?;
        // Waiting behind equals is no starvation: their order is fair already.
        candidates
            .iter_mut()
            .filter(|((priority, ..), ..)| *priority > urgent)
            .for_each(|(.., share)| share.passed_over += 1);
        // Only every so many turns goes to a starving owner, or a crowd of them would starve the urgent ones.
        let may_relieve = self.turns.is_multiple_of(2);
        let ((_, _, id), owner, share) = candidates.into_iter().min_by_key(|((priority, arrival, _), _, share)| {
            let is_starving = may_relieve && share.passed_over >= PATIENCE;
            (if is_starving { i64::MIN } else { i64::from(*priority) }, share.running, share.last_turn, *arrival)
        })?;
        self.turns += 1;
        (share.running, share.last_turn, share.passed_over) = (share.running + 1, self.turns, 0);
        Some((id, owner.clone()))
    }

    /// For an execution that is running without having been chosen.
    pub fn count_running(&mut self, owner: &Owner) {
        self.shares.entry(owner.clone()).or_default().running += 1;
    }

    pub fn stop_running(&mut self, owner: &Owner) {
        self.change(owner, |share| share.running -= 1);
    }

    fn change(&mut self, owner: &Owner, change: impl FnOnce(&mut Share)) {
        let Some(share) = self.shares.get_mut(owner) else { return };
        change(share);
        if share.lanes.is_empty() && share.running == 0 {
            self.shares.remove(owner);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs executions one at a time. Each is an owner's initial and a priority, and the result is their order.
    fn order(executions: &[(char, i32)]) -> String {
        let (need, mut queue) =
            (Arc::new(Need { instance: Default::default(), platform: Default::default() }), Queue::default());
        let offer = Offer::new(Default::default(), Default::default());
        let place = |(arrival, &(owner, priority)): (u64, &(char, i32))| Place {
            owner: owner.to_string().into(),
            priority,
            arrival,
        };
        let places: Vec<_> = (0..).zip(executions).map(place).collect();
        places.iter().for_each(|place| queue.add(Uuid::from_u128(place.arrival.into()), &need, place));
        let turn = || {
            let (id, owner) = queue.choose(&offer)?;
            queue.remove(id, &need, &places[id.as_u128() as usize]);
            queue.stop_running(&owner);
            Some(owner.to_string())
        };
        let order = std::iter::from_fn(turn).collect();
        assert!(queue.shares.is_empty());
        order
    }

    #[test]
    fn owners_of_one_priority_take_turns() {
        assert_eq!(order(&[('a', 0), ('a', 0), ('a', 0), ('a', 0), ('b', 0), ('b', 0), ('c', 0)]), "abcabaa");
    }

    #[test]
    fn a_lower_number_runs_sooner_but_starves_nobody() {
        assert_eq!(order(&[('a', 5), ('b', 0), ('c', -5)]), "cba");
        let large_and_urgent = [[('a', -1); 12].as_slice(), &[('b', 0)]].concat();
        assert_eq!(order(&large_and_urgent), "aaaaaaaabaaaa");
    }
}
