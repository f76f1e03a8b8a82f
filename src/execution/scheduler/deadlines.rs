//! The scheduler's changes that come with time: it ends what has waited or run for too long, and notices a stall.

use super::job::JobStage;
use super::machine::{Effects, Scheduler};
use crate::base::text::quote;
use crate::execution::error::Error;
use crate::execution::platform::Requirements;
use crate::proto::{self, rpc};
use hashbrown::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tonic::Code;
use uuid::Uuid;

/// What an attempt may take beyond its timeout, for its inputs and outputs.
pub(super) const TRANSFER_ALLOWANCE: Duration = Duration::from_secs(3600);
/// Waiting executions that could run, while none does for this long, are a fault.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How many of the properties that nobody offers an error names.
const MAX_LISTED_PROPERTIES: usize = 10;

/// Why an execution has run out of time.
enum Overdue {
    /// No client has waited for it.
    Abandoned,
    /// The worker that runs it has not answered.
    Unanswered { worker: String },
    /// No machine has offered what it requires.
    Unoffered(Arc<Requirements>),
}

struct OverdueJob {
    id: Uuid,
    cause: Overdue,
}

impl Scheduler {
    /// Detaches the silent workers, and ends the executions that are overdue. It must be called often, since it also
    /// notes which executions are still wanted and offered.
    pub fn enforce_deadlines(&mut self, effects: &impl Effects) {
        let now = Instant::now();
        let worker_timeout = self.options.worker_timeout;
        self.sessions.retain(|_, session| now < session.last_heard + worker_timeout);

        let offered = self.offered_requirements();
        for OverdueJob { id, cause } in self.find_overdue(&offered, now) {
            let status = self.explain(&cause);
            self.abort(id, status, effects);
        }

        if self.running.is_empty() && !offered.is_empty() {
            self.idle_since.get_or_insert(now);
        } else {
            self.idle_since = None;
        }
    }

    /// Whether executions have waited for [`STALL_TIMEOUT`] that could run, while none has.
    pub fn is_stalled(&self) -> bool {
        self.idle_since.is_some_and(|since| since.elapsed() > STALL_TIMEOUT)
    }

    /// The requirements of queued executions that some machine meets.
    fn offered_requirements(&self) -> HashSet<Arc<Requirements>> {
        let queued = self.jobs.values().filter(|job| job.is_queued());
        // Many executions share their requirements, which are then checked only once.
        let distinct: HashSet<_> = queued.map(|job| &job.execution.requirements).collect();
        distinct.into_iter().filter(|requirements| self.is_offered(requirements)).cloned().collect()
    }

    /// Notes which jobs are wanted and offered now, and returns those that have run out of time.
    fn find_overdue(&mut self, offered: &HashSet<Arc<Requirements>>, now: Instant) -> Vec<OverdueJob> {
        let mut overdue = Vec::new();
        for (&id, job) in &mut self.jobs {
            if job.is_awaited() {
                job.last_wanted = now;
            }
            if now > job.last_wanted + self.options.client_wait {
                overdue.push(OverdueJob { id, cause: Overdue::Abandoned });
                continue;
            }
            match &job.stage {
                JobStage::Queued if offered.contains(&job.execution.requirements) => job.last_offered = now,
                JobStage::Queued => {
                    if now >= job.last_offered + self.options.worker_wait {
                        overdue.push(OverdueJob { id, cause: Overdue::Unoffered(job.execution.requirements.clone()) });
                    }
                }
                JobStage::Running(attempt) => {
                    if now > attempt.running_since + job.execution.order.timeout + TRANSFER_ALLOWANCE {
                        let worker = attempt.start.worker.clone();
                        overdue.push(OverdueJob { id, cause: Overdue::Unanswered { worker } });
                    }
                }
                JobStage::Finishing => {}
            }
        }
        overdue
    }

    fn explain(&self, cause: &Overdue) -> rpc::Status {
        match cause {
            Overdue::Abandoned => {
                let wait = self.options.client_wait;
                let why = format!("no client waited for it for {wait:?}, which is the setting execution.client_wait");
                proto::status(Code::Aborted, why)
            }
            Overdue::Unanswered { worker } => {
                let why = format!("{} had not answered {TRANSFER_ALLOWANCE:?} after the timeout", quote(worker));
                proto::status(Code::DeadlineExceeded, why)
            }
            Overdue::Unoffered(requirements) => Error::Unmet(self.explain_unoffered(requirements)).to_status(),
        }
    }

    fn explain_unoffered(&self, requirements: &Requirements) -> String {
        let wait = self.options.worker_wait;
        let offers: Vec<_> = self.offers().filter(|offer| offer.serves(&requirements.instance)).collect();
        let mut lacking: Vec<_> = requirements.platform.properties().collect();
        if lacking.is_empty() {
            return format!(
                "no worker has attached for this instance in {wait:?}; attach one, or raise execution.slots"
            );
        }
        // If each property is offered somewhere, it is their combination that is lacking, and all are named.
        let is_offered = |&(name, value): &(&str, &str)| offers.iter().any(|offer| offer.has(name, value));
        if !lacking.iter().all(is_offered) {
            lacking.retain(|property| !is_offered(property));
        }
        lacking.truncate(MAX_LISTED_PROPERTIES);
        let quoted: Vec<_> = lacking.iter().map(|(name, value)| quote(&format!("{name}={value}"))).collect();
        format!(
            "no slot or worker has offered {} in {wait:?}; add it to the setting execution.platform or to a worker, \
             or add its name to execution.ignore_properties",
            quoted.join(" with ")
        )
    }
}
