//! A build as it is at this instant, and as callers see it. It waits for the disk.

use super::build::{CancelationReason, Ending, Id, Phase, Progress, Report, Request};
use super::tables::Tables;
use super::{Error, Queue};
use crate::proto::buildyard as wire;
use crate::storage::leases::Lease;
use crate::storage::log;

#[derive(Clone)]
pub struct Build {
    pub id: Id,
    pub progress: Progress,
    /// It is set exactly while the phase has a key.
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

    /// `None` for one that was deleted too.
    pub(super) fn load(&self, id: Id) -> Result<Option<Build>, Error> {
        let (tables, subject) = (self.tables(), id.subject());
        // A lease is taken before its row is written and released after, so in this order one of the two readings has it.
        let before = self.leases.last(&subject);
        let Some(mut progress) = tables.progress(id)?.filter(|progress| progress.phase != Phase::Deleted) else {
            return Ok(None);
        };
        let (stored_phase, now) = (progress.phase, self.clock.now());
        let lease =
            self.leases.last(&subject).into_iter().chain(before).find(|lease| Some(lease.key) == stored_phase.key());
        let deadline = progress.created_ms.saturating_add(self.timeout.as_millis() as u64);
        let expiry_ms = lease.as_ref().map_or(progress.updated_ms, |lease| lease.expiry.as_millis() as u64);
        let lease = lease.filter(|lease| lease.expiry > now);
        if stored_phase.key().is_some() && lease.is_none() && expiry_ms < deadline {
            progress.enter(Phase::Free, expiry_ms);
        }
        if !stored_phase.is_over() && now.as_millis() as u64 >= deadline {
            progress.enter(Phase::Completed(Ending::Canceled(CancelationReason::Timeout)), deadline);
        }
        let Some(request) = tables.request(id)? else { return Ok(None) };
        let report = if stored_phase.is_over() { tables.report(id)? } else { Report::default() };
        Ok(Some(Build {
            id,
            lease: lease.filter(|_| !progress.phase.is_over()),
            progress,
            request,
            report,
            stored_phase,
        }))
    }

    /// Like [`Self::load`], for a walk through a list. A damaged build has been reported, and must not hide the others.
    pub(super) fn load_listed(&self, id: Id) -> Result<Option<Build>, Error> {
        match self.load(id) {
            Err(Error::Store(log::Error::Damaged(_))) => Ok(None),
            outcome => outcome,
        }
    }

    pub(super) fn show(
        &self,
        Build { id, progress, lease, request, report, .. }: Build,
        with_key: bool,
    ) -> wire::Build {
        let (ending, word) = (progress.phase.ending(), |word: Option<&str>| word.unwrap_or_default().to_owned());
        let renewed_ms = lease.as_ref().map_or(0, |lease| lease.renewed.as_millis() as u64);
        wire::Build {
            id: id.0,
            bucket: progress.bucket,
            tags: [request.tags, report.tags].concat(),
            parameters_json: request.parameters,
            status: progress.phase.status().word().into(),
            result: word(ending.map(|ending| ending.verdict().word())),
            failure_reason: word(ending.and_then(Ending::failure_reason).map(|reason| reason.word())),
            cancelation_reason: word(ending.and_then(Ending::cancelation_reason).map(|reason| reason.word())),
            result_details_json: if report.details.is_empty() { "null".into() } else { report.details },
            url: progress.url,
            lease_key: lease.as_ref().filter(|_| with_key).map_or(0, |lease| lease.key.0.into()),
            lease_expiration_ts: lease.map_or(0, |lease| lease.expiry.as_millis() as i64),
            created_by: request.created_by,
            created_ts: progress.created_ms as i64,
            status_changed_ts: progress.status_changed_ms as i64,
            started_ts: progress.started_ms.unwrap_or(0) as i64,
            completed_ts: ending.map_or(0, |_| progress.status_changed_ms as i64),
            updated_ts: progress.updated_ms.max(renewed_ms) as i64,
            utcnow_ts: self.now_ms() as i64,
            retry_of: request.retry_of.map_or(0, |id| id.0),
            project: request.project,
            canary_preference: word(request.canary_preference.map(|preference| preference.word())),
            canary: progress.is_canary,
            experimental: request.is_experimental,
            correlated_id: id.correlated_id().to_string(),
        }
    }
}
