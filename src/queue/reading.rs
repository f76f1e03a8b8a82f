//! A build as it is at this instant, and as callers see it. Loading one waits for the disk.

use super::build::{BuildState, CancelationReason, Ending, Id, Phase, Report, Request};
use super::tables::Tables;
use super::{Error, Queue};
use crate::proto::buildyard as wire;
use crate::storage::leases::Lease;
use crate::storage::log;

/// All that is known of a build, with its expiry and its timeout worked out from the clock.
#[derive(Clone)]
pub struct Build {
    pub id: Id,
    pub state: BuildState,
    /// The lease is set exactly while the phase has a key.
    pub lease: Option<Lease>,
    pub request: Request,
    pub report: Report,
    /// The phase in the store, which lags behind an expiry or a timeout for a moment.
    pub stored_phase: Phase,
}

impl Queue {
    pub(super) fn tables(&self) -> Tables<'_> {
        Tables(&self.store.log)
    }

    pub(super) fn now_ms(&self) -> u64 {
        self.clock.now().as_millis() as u64
    }

    /// Reads a build. `None` if there is none, or it was deleted.
    pub(super) fn load(&self, id: Id) -> Result<Option<Build>, Error> {
        let tables = self.tables();
        let subject = id.subject();
        // A lease is taken before its row is written and released after, so one of the readings around the row has it.
        let lease_before = self.leases.last(&subject);
        let Some(mut state) = tables.state(id)?.filter(|state| state.phase != Phase::Deleted) else {
            return Ok(None);
        };
        let stored_phase = state.phase;
        let now = self.clock.now();
        let lease_after = self.leases.last(&subject);
        let lease =
            [lease_after, lease_before].into_iter().flatten().find(|lease| Some(lease.key) == stored_phase.key());

        let deadline_ms = state.created_ms.saturating_add(self.timeout.as_millis() as u64);
        let expiry_ms = lease.as_ref().map_or(state.updated_ms, |lease| lease.expiry.as_millis() as u64);
        let lease = lease.filter(|lease| lease.expiry > now);
        if stored_phase.key().is_some() && lease.is_none() && expiry_ms < deadline_ms {
            state.enter(Phase::Free, expiry_ms);
        }
        if !stored_phase.is_over() && now.as_millis() as u64 >= deadline_ms {
            state.enter(Phase::Completed(Ending::Canceled(CancelationReason::Timeout)), deadline_ms);
        }
        let lease = if state.phase.is_over() { None } else { lease };

        let Some(request) = tables.request(id)? else { return Ok(None) };
        let report = if stored_phase.is_over() { tables.report(id)? } else { Report::default() };
        Ok(Some(Build { id, state, lease, request, report, stored_phase }))
    }

    /// Like [`Self::load`], for a walk through a list. A damaged build has been reported, and must not hide the others.
    pub(super) fn load_listed(&self, id: Id) -> Result<Option<Build>, Error> {
        match self.load(id) {
            Err(Error::Store(log::Error::Damaged(_))) => Ok(None),
            outcome => outcome,
        }
    }

    /// A build as the holder of its lease sees it.
    pub(super) fn show_with_key(&self, build: Build) -> wire::Build {
        let lease_key = build.lease.as_ref().map_or(0, |lease| lease.key.0.into());
        wire::Build { lease_key, ..self.show(build) }
    }

    /// A build as any reader sees it: without the key of its lease.
    pub(super) fn show(&self, build: Build) -> wire::Build {
        let Build { id, state, lease, request, report, .. } = build;
        let ending = state.phase.ending();
        let or_empty = |word: Option<&str>| word.unwrap_or_default().to_owned();
        let renewed_ms = lease.as_ref().map_or(0, |lease| lease.renewed.as_millis() as u64);
        wire::Build {
            id: id.0,
            bucket: state.bucket,
            tags: [request.tags, report.tags].concat(),
            parameters_json: request.parameters,
            status: state.phase.status().word().into(),
            result: or_empty(ending.map(|ending| ending.verdict().word())),
            failure_reason: or_empty(ending.and_then(Ending::failure_reason).map(|reason| reason.word())),
            cancelation_reason: or_empty(ending.and_then(Ending::cancelation_reason).map(|reason| reason.word())),
            result_details_json: if report.details.is_empty() { "null".into() } else { report.details },
            url: state.url,
            lease_key: 0,
            lease_expiration_ts: lease.map_or(0, |lease| lease.expiry.as_millis() as i64),
            created_by: request.created_by,
            created_ts: state.created_ms as i64,
            status_changed_ts: state.status_changed_ms as i64,
            started_ts: state.started_ms.unwrap_or(0) as i64,
            completed_ts: if ending.is_some() { state.status_changed_ms as i64 } else { 0 },
            updated_ts: state.updated_ms.max(renewed_ms) as i64,
            utcnow_ts: self.now_ms() as i64,
            retry_of: request.retry_of.map_or(0, |id| id.0),
            project: request.project,
            canary_preference: or_empty(request.canary_preference.map(|preference| preference.word())),
            canary: state.is_canary,
            experimental: request.is_experimental,
            correlated_id: id.correlated_id().to_string(),
        }
    }
}
