//! The count of what could not be read, for the daemon's log and for `status`.
//!
//! Every read that fails to decode reports here, so a caller that passes over the failure cannot hide it.

use super::error::Error;
use super::spaces::{Space, Topic};
use crate::base::text::counted;
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The items of one kind that are told apart. Beyond it the warning says "at least".
const MAX_COUNTED: usize = 10_000;

/// What a damaged item is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ItemKind {
    /// A record of which not even the topic can be read.
    Envelope,
    Body(Topic),
    Attachment(Topic),
    /// A key by which repeated entries are known.
    EntryKey,
    Row(Space),
    /// A record that a view could not take in, or could not forget.
    Unapplied,
}

impl ItemKind {
    fn describe(self, count: u64) -> String {
        let domain = |topic| match topic {
            Topic::History => "the history",
            Topic::Queue => "the queue",
            Topic::Partitions => "data builds",
            Topic::BuildEvents => "build event streams",
        };
        match self {
            Self::Envelope => format!("{} of unknown kind", counted(count, "event")),
            Self::Body(topic) => format!("{} of {}", counted(count, "event"), domain(topic)),
            Self::Attachment(topic) => format!("the details of {} of {}", counted(count, "event"), domain(topic)),
            Self::EntryKey => counted(count, "event id"),
            Self::Row(space) => format!("{} of the table {}", counted(count, "row"), space.name()),
            Self::Unapplied => format!("{} of its tables", counted(count, "update")),
        }
    }
}

struct Findings {
    /// Hashes of the items' places, so that an item that is read again counts once.
    items: HashSet<u64>,
    first_reason: String,
}

/// The damaged items that have been met since the log was opened.
#[derive(Default)]
pub struct Damage {
    by_kind: Mutex<BTreeMap<ItemKind, Findings>>,
}

fn hash(item: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    item.hash(&mut hasher);
    hasher.finish()
}

impl Damage {
    /// Counts the item at `place`, logs it the first time, and returns the error for the reader.
    pub fn report(&self, kind: ItemKind, place: impl Hash, reason: String) -> Error {
        let mut by_kind = self.by_kind.lock();
        let findings =
            by_kind.entry(kind).or_insert_with(|| Findings { items: HashSet::new(), first_reason: reason.clone() });
        if findings.items.len() < MAX_COUNTED && findings.items.insert(hash(place)) {
            tracing::error!(%reason, "the log cannot use {}", kind.describe(1));
        }
        Error::Damaged(reason)
    }

    /// Reports a part of the record `sequence`.
    pub fn report_record(&self, kind: ItemKind, sequence: u64, why: impl Display) -> Error {
        self.report(kind, sequence, format!("event {sequence}: {why}"))
    }

    /// Reports the row at `key`, which includes the byte of its space.
    pub fn report_row(&self, space: Space, key: &[u8], why: impl Display) -> Error {
        const MAX_SHOWN: usize = 60;
        let shown = key.iter().skip(1).take(MAX_SHOWN).copied().collect::<Vec<_>>();
        self.report(ItemKind::Row(space), key, format!("{} \"{}\": {why}", space.name(), shown.escape_ascii()))
    }

    /// Whether the body of the record `sequence` has been reported.
    pub fn has_body(&self, topic: Topic, sequence: u64) -> bool {
        let by_kind = self.by_kind.lock();
        by_kind.get(&ItemKind::Body(topic)).is_some_and(|findings| findings.items.contains(&hash(sequence)))
    }

    /// The first reason for a damaged row of the state, which nothing can rebuild.
    pub fn first_in_state(&self) -> Option<String> {
        let by_kind = self.by_kind.lock();
        let (_, findings) = by_kind.iter().find(|(kind, _)| matches!(kind, ItemKind::Row(Space::State(_))))?;
        Some(findings.first_reason.clone())
    }

    /// The lines for `status`: one for each kind of damaged item.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (kind, findings) in self.by_kind.lock().iter() {
            let bound = if findings.items.len() == MAX_COUNTED { "at least " } else { "" };
            let items = kind.describe(findings.items.len() as u64);
            warnings.push(format!(
                "since the daemon started, the log could not use {bound}{items}. The first was {}",
                findings.first_reason
            ));
        }
        warnings
    }
}
