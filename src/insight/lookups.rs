//! A build's calls to the action cache. The SQL tables have only their totals, so they are read from the log.

use super::{Build, Error, Insight, Paged, Window};
use crate::base::background::blocking;
use crate::history::{self, Lookup, Traffic};

/// One call to the action cache.
pub struct CacheLookup {
    pub instance: String,
    /// The action's HASH/SIZE.
    pub action: String,
    pub target: String,
    pub mnemonic: String,
    pub outcome: LookupOutcome,
    /// Since the Unix epoch.
    pub time_ms: u64,
}

impl CacheLookup {
    pub(super) fn new(batch: &Traffic, lookup: &Lookup<'_>) -> Self {
        Self {
            instance: batch.invocation.instance.clone(),
            action: lookup.action(),
            target: lookup.target.into(),
            mnemonic: batch.mnemonic(lookup).into(),
            outcome: lookup.outcome.into(),
            time_ms: batch.began_ms + lookup.after_ms,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum LookupOutcome {
    Hit,
    Miss,
    /// The client uploaded a result.
    Stored,
}

impl LookupOutcome {
    pub const ALL: [Self; 3] = [Self::Hit, Self::Miss, Self::Stored];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Stored => "stored",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|outcome| outcome.name() == name)
    }
}

impl From<history::Outcome> for LookupOutcome {
    fn from(outcome: history::Outcome) -> Self {
        match outcome {
            history::Outcome::Hit => Self::Hit,
            history::Outcome::Miss => Self::Miss,
            history::Outcome::Stored => Self::Stored,
        }
    }
}

/// Which lookups to list. An empty field matches all.
pub struct LookupFilter {
    pub target: String,
    pub outcome: Option<LookupOutcome>,
}

impl LookupFilter {
    fn matches(&self, lookup: &Lookup<'_>) -> bool {
        let has_target = self.target.is_empty() || self.target == lookup.target;
        has_target && self.outcome.is_none_or(|outcome| outcome == lookup.outcome.into())
    }
}

/// Keeps the matching lookups that lie in a window.
struct WindowCollector {
    filter: LookupFilter,
    window: Window,
    matches_seen: u64,
    fetched: Vec<CacheLookup>,
}

impl WindowCollector {
    fn add(&mut self, batch: &Traffic, lookup: &Lookup<'_>) {
        if !self.filter.matches(lookup) {
            return;
        }
        if self.matches_seen >= self.window.offset && (self.fetched.len() as u64) < self.window.fetch_limit() {
            self.fetched.push(CacheLookup::new(batch, lookup));
        }
        self.matches_seen += 1;
    }
}

impl Insight {
    /// The lookups of each instance in turn, in the order in which they were made.
    pub async fn lookups(
        &self,
        build: &Build,
        filter: LookupFilter,
        window: Window,
    ) -> Result<Paged<CacheLookup>, Error> {
        let collector = WindowCollector { filter, window, matches_seen: 0, fetched: Vec::new() };
        let collector = self.collect_lookups(build, collector, WindowCollector::add).await?;
        Ok(window.cut(collector.fetched))
    }

    /// Adds each of a build's lookups to `collector`, on another thread.
    pub(super) async fn collect_lookups<C: Send + 'static>(
        &self,
        build: &Build,
        mut collector: C,
        add: fn(&mut C, &Traffic, &Lookup<'_>),
    ) -> Result<C, Error> {
        let instances = self.instances(build).await?;
        let history = self.sources.history.clone();
        let id = build.id.clone();
        blocking(move || {
            history.each_lookup(&instances, &id, |batch, lookup| add(&mut collector, batch, lookup))?;
            Ok(collector)
        })
        .await
    }
}
