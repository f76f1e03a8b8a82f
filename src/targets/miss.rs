//! Building a target that is not in the cache.

use super::analyser::{Ending, Entry, Job};
use super::key::{Graph, TargetKey, check_dispatch};
use super::serving::{Outcome, Request, metadata};
use super::sources::objects_folder;
use super::table::{Built, Fact};
use super::{Error, Targets};
use crate::base::background::blocking;
use crate::base::git::Kind;
use crate::cache::Root;
use crate::history;
use crate::proto::buildyard::GetCostsRequest;
use crate::proto::resourceusage::{MonetaryResourceUsage, monetary_resource_usage::Expense};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use std::sync::Arc;

const ENTRIES_AT_ONCE: usize = 32;

impl Targets {
    pub(super) async fn build(self: Arc<Self>, request: Request) -> Result<Outcome, Error> {
        let uploaded = [request.key].into_iter().chain(request.dispatch).chain(request.required.iter().copied());
        self.collect(&uploaded.map(Root::File).collect::<Vec<_>>()).await?;
        let key = TargetKey::parse(&self.read_blob(request.key.hash, "key").await?)?;
        let malformed =
            || Error::MalformedKey("the repo_key of the target cache key is not a hash of this mode".into());
        let graph = request.mode.hash(Kind::Blob, &key.graph_hash).ok_or_else(malformed)?;
        let graph = Graph::parse(&self.read_blob(graph, "description of the repositories").await?)?;
        let dispatch = match request.dispatch {
            Some(list) => {
                check_dispatch(&self.read_blob(list.hash, "dispatch list").await?, &self.options.dispatch_to)?
            }
            None => None,
        };
        let (roots, (tree, file), name) = (graph.roots(), graph.targets_file(&key.module), key.name.clone());
        let repositories = self.options.repositories.clone();
        let prepared = self.with_sources(move |sources| {
            roots.into_iter().try_for_each(|root| sources.keep(root))?;
            sources.export(tree, &file, &name)?;
            let own = sources.generations.iter().map(|generation| generation.folder.clone());
            let objects: Vec<_> = own.chain(repositories.iter().filter_map(|path| objects_folder(path))).collect();
            Ok((objects, sources.generations.clone()))
        });
        let (objects, generations) = prepared.await?;
        let invocation = uuid::Uuid::new_v4().to_string();
        let metadata = metadata(invocation.clone(), &key.label(), "");
        let outcome = self
            .analyse(
                Job { request: &request, key, graph, dispatch, objects, metadata, endpoint: self.endpoint() },
                invocation,
            )
            .await;
        // The last to hold a generation that has gone removes it.
        blocking(move || drop(generations)).await;
        outcome
    }

    async fn analyse(self: &Arc<Self>, job: Job<'_>, invocation: String) -> Result<Outcome, Error> {
        let (request, mode) = (job.request, job.request.mode);
        let turn = self.analyser.turn().await?;
        // The build of a target that depends on it may have made it meanwhile.
        if let Some((_, value)) = self.look_up(mode, request.row(&request.key.hash)).await? {
            return Ok(Outcome::Value(value));
        }
        self.record(invocation.clone(), &request.key, &job.key.label(), None);
        for has_sent_sources in [false, true] {
            let mut entries = match turn.run(&job).await? {
                Ending::Failed(log) => {
                    // Else damage that only analysers meet would fail the target for ever.
                    let roots = job.graph.roots();
                    self.with_sources(|sources| roots.into_iter().try_for_each(|root| sources.verify(root))).await?;
                    return self.put_blob(mode, log).await.map(Outcome::Log);
                }
                Ending::Built(entries) => entries,
            };
            let wanted = entries.extract_if(.., |entry| entry.key == request.key.hash).next();
            if let Some(wanted) = wanted
                && self.has_artifacts(mode, &wanted.value).await?
            {
                // Together, so that they share their waits for the disk.
                let others = stream::iter(entries).map(|entry| self.remember_unless_cached(request, entry));
                others.buffer_unordered(ENTRIES_AT_ONCE).try_collect::<()>().await?;
                let expenses = self.expenses(invocation).await;
                return self.remember(request, Entry { label: job.key.label(), ..wanted }, expenses).await;
            }
            if !has_sent_sources {
                // justbuild uploads no source that only a value names, and then writes no entry.
                let roots = job.graph.workspace_roots();
                let send = move |sources: &mut super::Sources<'_>| {
                    roots.into_iter().try_for_each(|root| sources.send(mode, Kind::Tree, root, true).map(drop))
                };
                self.with_sources(send).await?;
            }
        }
        Err(Error::Unmet(format!(
            "justbuild built {}, but left no value with all its artifacts under this key; either the key is not as it \
             would write it, or cache.max_size is too small",
            job.key.label()
        )))
    }

    async fn remember_unless_cached(&self, request: &Request, entry: Entry) -> Result<(), Error> {
        match self.look_up(request.mode, request.row(&entry.key)).await? {
            Some(_) => Ok(()),
            None => self.remember(request, entry, Vec::new()).await.map(drop),
        }
    }

    async fn remember(&self, request: &Request, entry: Entry, expenses: Vec<u8>) -> Result<Outcome, Error> {
        let value = self.put_blob(request.mode, entry.value).await?;
        let built = Built { value: value.to_string(), label: history::label(entry.label), expenses };
        if let Err(error) = self.table.put(request.row(&entry.key), Fact::Target(built)).outcome().await {
            tracing::warn!(%error, "cannot cache a target");
        }
        Ok(Outcome::Value(value))
    }

    /// What the executions of an invocation cost, as a MonetaryResourceUsage.
    async fn expenses(&self, invocation: String) -> Vec<u8> {
        const MOST_CATEGORIES: usize = 16;
        let request = GetCostsRequest { by: "invocation".into(), key: Some(invocation), ..Default::default() };
        let expenses = self.history.costs(request).await.unwrap_or_default().into_iter().flat_map(|row| {
            row.categories.into_iter().map(move |(name, cost)| (name, Expense { currency: row.currency.clone(), cost }))
        });
        MonetaryResourceUsage { expenses: expenses.take(MOST_CATEGORIES).collect() }.encode_to_vec()
    }
}
