//! The calls that concern a whole bucket.

use super::build::{Id, Phase, Role, Status};
use super::reading::Build;
use super::tables::PAUSED;
use super::writing::Step;
use super::{Error, Queue, input, searching};
use crate::access::Caller;
use crate::base::background::to_the_end;
use crate::proto::buildyard as wire;
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;

/// A small deletion is over by the time of its reply.
const DELETION_WAIT: Duration = Duration::from_secs(2);

impl Queue {
    pub async fn get_bucket(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::BucketRequest,
    ) -> Result<wire::Bucket, Error> {
        let name = input::bucket(&request.bucket).map(|()| request.bucket)?;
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
        let (name, queue) = (input::bucket(&request.bucket).map(|()| request.bucket)?, self.clone());
        self.buckets.require(caller, &name, Role::Writer)?;
        let is_paused = request.is_paused.ok_or_else(|| Error::Invalid("is_paused is not set".into()))?;
        to_the_end(async move {
            let _lock = queue.stripe(name.as_bytes()).lock.lock().await;
            let key = PAUSED.key(&name);
            let stored = if is_paused { queue.store.put(key, &()) } else { queue.store.remove([key]) };
            stored.outcome().await?;
            if is_paused {
                queue.paused.lock().insert(name)
            } else {
                queue.paused.lock().remove(&name)
            };
            queue.free.notify_waiters();
            Ok(wire::Acknowledged {})
        })
        .await
    }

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
        // It goes from the newest down, so builds that come later are safe.
        let search = wire::SearchRequest {
            bucket: vec![bucket],
            status,
            tag,
            created_by,
            include_experimental: true,
            max_builds: 100,
            ..Default::default()
        };
        let deletion = tokio::spawn(self.clone().delete(caller.clone(), search));
        match tokio::time::timeout(DELETION_WAIT, deletion).await {
            Ok(Ok(Err(error))) => Err(error),
            _ => Ok(wire::Acknowledged {}),
        }
    }

    async fn delete(self: Arc<Self>, caller: Arc<Caller>, mut search: wire::SearchRequest) -> Result<(), Error> {
        loop {
            let page = self.search(&caller, search.clone()).await?;
            let delete = async |found: wire::Build| {
                let passes = searching::filter(&search)?;
                let decide = move |queue: &Self, build: &mut Build| {
                    Ok(passes(build)
                        .then(|| build.progress.enter(Phase::Deleted, queue.now_ms()))
                        .map_or(Step::Nothing, |()| Step::Store))
                };
                match self.change(Id(found.id), decide).await {
                    Err(Error::NotFound(_)) => Ok(()),
                    outcome => outcome
                        .map(drop)
                        .inspect_err(|error| tracing::warn!(%error, build = found.id, "cannot delete a build")),
                }
            };
            join_all(page.builds.into_iter().map(delete)).await.into_iter().collect::<Result<(), _>>()?;
            if page.next_cursor.is_empty() {
                return Ok(());
            }
            search.start_cursor = page.next_cursor;
        }
    }
}
