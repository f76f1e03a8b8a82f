//! The calls that concern a whole bucket.

use super::build::{Id, Phase, Role, Status};
use super::filter::BuildFilter;
use super::reading::Build;
use super::tables::PAUSED;
use super::writing::Decision;
use super::{Error, Queue, input};
use crate::access::Caller;
use crate::base::background::to_the_end;
use crate::proto::buildyard as wire;
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;

/// How long the reply waits for a deletion, so that a small one is over by then.
const DELETION_WAIT: Duration = Duration::from_secs(2);

impl Queue {
    pub async fn get_bucket(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::BucketRequest,
    ) -> Result<wire::Bucket, Error> {
        let name = request.bucket;
        input::bucket(&name)?;
        self.buckets.require(caller, &name, Role::Reader)?;
        let Some(bucket) = self.buckets.get(&name) else { return Err(Error::NoBucket(name)) };
        Ok(wire::Bucket {
            is_paused: self.paused.lock().contains(&name),
            config_file_content: bucket.to_text(),
            project_id: bucket.source.project.clone(),
            config_file_url: bucket.source.url.clone(),
            config_file_rev: bucket.source.revision.clone(),
            name,
        })
    }

    pub async fn pause(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::PauseRequest,
    ) -> Result<wire::Acknowledged, Error> {
        let name = request.bucket;
        input::bucket(&name)?;
        self.buckets.require(caller, &name, Role::Writer)?;
        let is_paused = request.is_paused.ok_or_else(|| Error::Invalid("is_paused is not set".into()))?;
        let queue = self.clone();
        to_the_end(async move {
            let _lock = queue.stripe(name.as_bytes()).lock.lock().await;
            if is_paused {
                queue.store.put(PAUSED.key(&name), &()).outcome().await?;
                queue.paused.lock().insert(name);
            } else {
                queue.store.remove([PAUSED.key(&name)]).outcome().await?;
                queue.paused.lock().remove(&name);
            }
            queue.freed.notify_waiters();
            Ok(wire::Acknowledged {})
        })
        .await
    }

    /// Starts a deletion, which goes on after the reply if it takes long.
    pub async fn delete_many_builds(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::DeleteManyBuildsRequest,
    ) -> Result<wire::Acknowledged, Error> {
        let wire::DeleteManyBuildsRequest { bucket, status, tag, created_by } = request;
        input::bucket(&bucket)?;
        self.buckets.require(caller, &bucket, Role::Writer)?;
        if !matches!(Status::parse(&status)?, Some(Status::Scheduled | Status::Started)) {
            return Err(Error::Invalid("the status must be SCHEDULED or STARTED".into()));
        }
        // A search goes from the newest build down, so builds that come later are safe.
        let search = wire::SearchRequest {
            bucket: vec![bucket],
            status,
            tag,
            created_by,
            include_experimental: true,
            max_builds: 100,
            ..Default::default()
        };
        let deletion = self.clone().delete_found(caller.clone(), search);
        let (sender, outcome) = oneshot::channel();
        self.tasks.spawn_to_the_end("queue-deletion", async move {
            // An outcome that comes too late for the caller goes to the supervisor, which shows an error in `status`.
            match sender.send(deletion.await) {
                Ok(()) => Ok(()),
                Err(late_outcome) => late_outcome,
            }
        });
        if let Ok(Ok(deleted)) = tokio::time::timeout(DELETION_WAIT, outcome).await {
            deleted?;
        }
        Ok(wire::Acknowledged {})
    }

    /// Deletes the builds on all pages of a search.
    async fn delete_found(self: Arc<Self>, caller: Arc<Caller>, mut search: wire::SearchRequest) -> Result<(), Error> {
        let filter = BuildFilter::parse(&search)?;
        loop {
            let page = self.search(&caller, search.clone()).await?;
            let deletions = page.builds.iter().map(|build| self.delete(Id(build.id), filter.clone()));
            for outcome in join_all(deletions).await {
                outcome?;
            }
            if page.next_cursor.is_empty() {
                return Ok(());
            }
            search.start_cursor = page.next_cursor;
        }
    }

    /// Deletes a build, if it still passes the filter by which it was found.
    async fn delete(self: &Arc<Self>, id: Id, filter: BuildFilter) -> Result<(), Error> {
        let decide = move |queue: &Self, build: &mut Build| {
            if !filter.passes(build) {
                return Ok(Decision::Nothing);
            }
            build.state.enter(Phase::Deleted, queue.now_ms());
            Ok(Decision::Store)
        };
        match self.change(id, decide).await {
            Ok(_) | Err(Error::NotFound(_)) => Ok(()),
            Err(error) => {
                tracing::warn!(%error, build = id.0, "cannot delete a build");
                Err(error)
            }
        }
    }
}
