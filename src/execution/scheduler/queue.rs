//! The order in which waiting executions run: by priority, and within one priority fairly between their owners.

use crate::execution::platform::{Offer, Requirements};
use hashbrown::HashMap;
use std::collections::BTreeSet;
use std::sync::Arc;
use uuid::Uuid;

/// An owner who has been passed over this often is starving, and goes next whatever the priorities.
const MAX_PASSED_OVER: u32 = 8;

/// The person or build that waits.
pub type Owner = Arc<str>;

/// An execution's place in the queue. It has one for each owner that asked for it.
pub struct QueueEntry {
    pub owner: Owner,
    /// A lower number runs sooner.
    pub priority: i32,
    /// An earlier entry has a lower number.
    pub arrival: u64,
}

/// The execution that runs next, and the owner whose share it counts against.
pub struct Choice {
    pub id: Uuid,
    pub owner: Owner,
}

/// An entry in its owner's queue. The order of the fields is the order of running.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    priority: i32,
    arrival: u64,
    id: Uuid,
}

impl Waiting {
    fn new(id: Uuid, entry: &QueueEntry) -> Self {
        Self { priority: entry.priority, arrival: entry.arrival, id }
    }
}

/// What one owner has waiting and running.
#[derive(Default)]
struct OwnerQueue {
    /// The waiting executions, grouped by the machines that can run them. No group is empty.
    waiting: HashMap<Arc<Requirements>, BTreeSet<Waiting>>,
    running: usize,
    /// The number of the latest choice that went to this owner.
    last_choice: u64,
    /// How many choices since then have gone by while a more urgent execution waited.
    passed_over: u32,
}

impl OwnerQueue {
    /// This owner's next execution among those that `offer` can run.
    fn first_for(&self, offer: &Offer) -> Option<Waiting> {
        let suitable = self.waiting.iter().filter(|(requirements, _)| offer.meets(requirements));
        suitable.filter_map(|(_, group)| group.first().copied()).min()
    }
}

/// An owner who has an execution that could run now.
struct Candidate<'a> {
    owner: &'a Owner,
    queue: &'a mut OwnerQueue,
    first: Waiting,
}

/// How a candidate compares with the others. The lowest wins, and an earlier field counts before a later one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// The execution's priority, or less than any priority for a starving owner.
    priority: i64,
    running: usize,
    last_choice: u64,
    arrival: u64,
}

#[derive(Default)]
pub struct Queue {
    /// The owners who have something waiting or running.
    owners: HashMap<Owner, OwnerQueue>,
    /// How many choices have been made.
    choices: u64,
}

impl Queue {
    pub fn add(&mut self, id: Uuid, requirements: &Arc<Requirements>, entry: &QueueEntry) {
        let queue = self.owners.entry(entry.owner.clone()).or_default();
        queue.waiting.entry(requirements.clone()).or_default().insert(Waiting::new(id, entry));
    }

    pub fn remove(&mut self, id: Uuid, requirements: &Requirements, entry: &QueueEntry) {
        self.change_owner(&entry.owner, |queue| {
            let Some(group) = queue.waiting.get_mut(requirements) else { return };
            group.remove(&Waiting::new(id, entry));
            if group.is_empty() {
                queue.waiting.remove(requirements);
            }
        });
    }

    /// Chooses what `offer` runs next, and counts it as running for its owner. The caller removes its entries.
    pub fn choose(&mut self, offer: &Offer) -> Option<Choice> {
        let mut candidates = Vec::new();
        for (owner, queue) in &mut self.owners {
            if let Some(first) = queue.first_for(offer) {
                candidates.push(Candidate { owner, queue, first });
            }
        }
        let most_urgent = candidates.iter().map(|candidate| candidate.first.priority).min()?;
        for candidate in &mut candidates {
            // Waiting behind equals is no starvation: their order is fair already.
            if candidate.first.priority > most_urgent {
                candidate.queue.passed_over += 1;
            }
        }

        // Only every other choice can go to a starving owner, or a crowd of them would starve the urgent ones.
        let relieves_starving = self.choices.is_multiple_of(2);
        let winner = candidates.into_iter().min_by_key(|Candidate { queue, first, .. }| {
            let is_starving = relieves_starving && queue.passed_over >= MAX_PASSED_OVER;
            Rank {
                priority: if is_starving { i64::MIN } else { first.priority.into() },
                running: queue.running,
                last_choice: queue.last_choice,
                arrival: first.arrival,
            }
        })?;
        self.choices += 1;
        winner.queue.running += 1;
        winner.queue.last_choice = self.choices;
        winner.queue.passed_over = 0;
        Some(Choice { id: winner.first.id, owner: winner.owner.clone() })
    }

    /// Counts an execution as running that has not been chosen, as after a restart.
    pub fn count_running(&mut self, owner: &Owner) {
        self.owners.entry(owner.clone()).or_default().running += 1;
    }

    pub fn stop_running(&mut self, owner: &Owner) {
        self.change_owner(owner, |queue| queue.running -= 1);
    }

    /// Changes an owner's queue, and forgets the owner if that leaves nothing waiting or running.
    fn change_owner(&mut self, owner: &Owner, change: impl FnOnce(&mut OwnerQueue)) {
        let Some(queue) = self.owners.get_mut(owner) else { return };
        change(queue);
        if queue.waiting.is_empty() && queue.running == 0 {
            self.owners.remove(owner);
        }
    }

    /// Whether nothing is waiting or counted as running.
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.owners.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs executions one at a time. Each is an owner's initial and a priority, and the result is their order.
    fn order(executions: &[(char, i32)]) -> String {
        let requirements = Arc::new(Requirements { instance: Default::default(), platform: Default::default() });
        let offer = Offer::new(Default::default(), Default::default());
        let mut queue = Queue::default();
        let mut entries = Vec::new();
        for (arrival, &(owner, priority)) in (0..).zip(executions) {
            let entry = QueueEntry { owner: owner.to_string().into(), priority, arrival };
            queue.add(Uuid::from_u128(arrival.into()), &requirements, &entry);
            entries.push(entry);
        }
        let mut order = String::new();
        while let Some(Choice { id, owner }) = queue.choose(&offer) {
            queue.remove(id, &requirements, &entries[id.as_u128() as usize]);
            queue.stop_running(&owner);
            order.push_str(&owner);
        }
        assert!(queue.is_empty());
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
