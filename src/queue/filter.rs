//! The conditions of a search that no list answers, and that each build is therefore tested against.

use super::build::{CancelationReason, Ending, FailureReason, Id, Status, Verdict};
use super::reading::Build;
use super::{Error, input};
use crate::proto::buildyard as wire;
use std::ops::Range;

/// The conditions of one search. A field that is `None` or empty allows every build.
#[derive(Clone)]
pub struct BuildFilter {
    only_incomplete: bool,
    status: Option<Status>,
    verdict: Option<Verdict>,
    failure_reason: Option<FailureReason>,
    cancelation_reason: Option<CancelationReason>,
    retry_of: Option<Id>,
    is_canary: Option<bool>,
    created_ms: Range<u64>,
    created_by: String,
    includes_experimental: bool,
}

fn allows<T: PartialEq>(wanted: Option<T>, actual: Option<T>) -> bool {
    wanted.is_none() || wanted == actual
}

impl BuildFilter {
    pub fn parse(request: &wire::SearchRequest) -> Result<Self, Error> {
        let only_incomplete = request.status.eq_ignore_ascii_case("INCOMPLETE");
        let created_from = request.creation_ts_low.map_or(0, input::milliseconds);
        let created_before = request.creation_ts_high.map_or(u64::MAX, input::milliseconds);
        Ok(Self {
            only_incomplete,
            status: if only_incomplete { None } else { Status::parse(&request.status)? },
            verdict: Verdict::parse(&request.result)?,
            failure_reason: FailureReason::parse(&request.failure_reason)?,
            cancelation_reason: CancelationReason::parse(&request.cancelation_reason)?,
            retry_of: request.retry_of.map(Id),
            is_canary: request.canary,
            created_ms: created_from..created_before,
            created_by: input::identity(&request.created_by),
            includes_experimental: request.include_experimental,
        })
    }

    pub fn passes(&self, build: &Build) -> bool {
        let Build { state, request, .. } = build;
        let ending = state.phase.ending();
        !(self.only_incomplete && ending.is_some())
            && allows(self.status, Some(state.phase.status()))
            && allows(self.verdict, ending.map(Ending::verdict))
            && allows(self.failure_reason, ending.and_then(Ending::failure_reason))
            && allows(self.cancelation_reason, ending.and_then(Ending::cancelation_reason))
            && allows(self.retry_of, request.retry_of)
            && allows(self.is_canary, Some(state.is_canary))
            && self.created_ms.contains(&state.created_ms)
            && (self.created_by.is_empty() || self.created_by == request.created_by)
            && (self.includes_experimental || !request.is_experimental)
    }
}
