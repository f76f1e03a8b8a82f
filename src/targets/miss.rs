//! Builds a target that is not in the cache, and remembers its value.

use super::analyser::{AnalyserPermit, Analysis};
use super::analyser_output::{AnalysisOutcome, BuiltTarget};
use super::key::{RepositoryGraph, TargetKey, check_dispatch};
use super::serving::{Outcome, Request, request_metadata};
use super::sources::{Generation, UpwardLinks, objects_directory};
use super::table::{Fact, StoredTarget};
use super::{Error, Targets};
use crate::base::background::blocking;
use crate::base::git::Kind;
use crate::cache::Root;
use crate::history;
use crate::proto::buildyard::GetCostsRequest;
use crate::proto::resourceusage::{MonetaryResourceUsage, monetary_resource_usage::Expense};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use std::path::PathBuf;
use std::sync::Arc;

/// How many of the targets that a build made on its way are stored at once.
const MAX_CONCURRENT_STORES: usize = 32;
/// How many categories of a build's expenses are kept with its value.
const MAX_EXPENSE_CATEGORIES: usize = 16;

/// Where an analyser finds a graph's roots.
struct PreparedRoots {
    object_directories: Vec<PathBuf>,
    /// Holding these keeps the git store's directories on disk.
    generations: Vec<Arc<Generation>>,
}

impl Targets {
    pub(super) async fn build(self: Arc<Self>, request: Request) -> Result<Outcome, Error> {
        let mut uploaded = vec![Root::File(request.key)];
        uploaded.extend(request.dispatch.map(Root::File));
        uploaded.extend(request.required.iter().copied().map(Root::File));
        self.fetch_from_endpoint(&uploaded).await?;

        let key = TargetKey::parse(&self.read_uploaded(request.key.hash, "key").await?)?;
        let graph = self.read_graph(&request, &key).await?;
        let dispatch = self.read_dispatch(&request).await?;
        let PreparedRoots { object_directories, generations } = self.prepare_roots(&key, &graph).await?;

        let invocation = uuid::Uuid::new_v4().to_string();
        let metadata = request_metadata(invocation.clone(), &key.label(), "");
        let endpoint = self.endpoint();
        let analysis = Analysis { request: &request, key, graph, dispatch, object_directories, metadata, endpoint };
        let outcome = self.analyse(analysis, &invocation).await;
        // The last holder of a retired generation removes it, which waits for the disk.
        blocking(move || drop(generations)).await;
        outcome
    }

    async fn read_graph(&self, request: &Request, key: &TargetKey) -> Result<RepositoryGraph, Error> {
        let Some(hash) = request.mode.parse_hash(Kind::Blob, &key.graph_hash) else {
            return Err(Error::MalformedKey("the repo_key of the target cache key is not a hash of this mode".into()));
        };
        let blob = self.read_uploaded(hash, "description of the repositories").await?;
        RepositoryGraph::parse(&blob)
    }

    async fn read_dispatch(&self, request: &Request) -> Result<Option<String>, Error> {
        let Some(list) = request.dispatch else { return Ok(None) };
        let blob = self.read_uploaded(list.hash, "dispatch list").await?;
        check_dispatch(&blob, &self.options.dispatch_to)
    }

    /// Makes sure that an analyser will find all roots, and that the key names an export target in them.
    async fn prepare_roots(self: &Arc<Self>, key: &TargetKey, graph: &RepositoryGraph) -> Result<PreparedRoots, Error> {
        let roots = graph.roots();
        let targets_file = graph.targets_file(&key.module);
        let name = key.name.clone();
        let repositories = self.options.repositories.clone();
        self.with_sources(move |sources| {
            for root in roots {
                sources.keep(root)?;
            }
            sources.export_target(targets_file.tree, &targets_file.path, &name)?;
            let generations = sources.generations.clone();
            let mut object_directories: Vec<_> =
                generations.iter().map(|generation| generation.directory.clone()).collect();
            object_directories.extend(repositories.iter().filter_map(|path| objects_directory(path)));
            Ok(PreparedRoots { object_directories, generations })
        })
        .await
    }

    async fn analyse(self: &Arc<Self>, analysis: Analysis<'_>, invocation: &str) -> Result<Outcome, Error> {
        let request = analysis.request;
        let permit = self.analyser.acquire().await?;
        // The build of a target that depends on this one may have made it meanwhile.
        if let Some(cached) = self.look_up(request.mode, request.row_key(&request.key.hash)).await? {
            return Ok(Outcome::Value(cached.value));
        }
        self.record_miss(invocation.into(), &request.key, &analysis.key.label());

        if let Some(outcome) = self.run_analyser(&permit, &analysis, invocation).await? {
            return Ok(outcome);
        }
        // justbuild uploads no source that only a value names, and then writes no entry.
        self.send_workspace_roots(&analysis).await?;
        if let Some(outcome) = self.run_analyser(&permit, &analysis, invocation).await? {
            return Ok(outcome);
        }
        Err(Error::Unmet(format!(
            "justbuild built {}, but left no value with all its artifacts under this key; either the key is not as it \
             would write it, or cache.max_size is too small",
            analysis.key.label()
        )))
    }

    /// Runs the analyser once, and stores what it built. `None` if it succeeded, but left no whole value of the target.
    async fn run_analyser(
        self: &Arc<Self>,
        permit: &AnalyserPermit<'_>,
        analysis: &Analysis<'_>,
        invocation: &str,
    ) -> Result<Option<Outcome>, Error> {
        let request = analysis.request;
        let mut targets = match permit.run(analysis).await? {
            AnalysisOutcome::Built(targets) => targets,
            AnalysisOutcome::Failed { log } => {
                // Without this check, damage that only analysers meet would fail the target for ever.
                self.verify_roots(analysis).await?;
                let log = self.put_blob(request.mode, log).await?;
                return Ok(Some(Outcome::Log(log)));
            }
        };
        let Some(index) = targets.iter().position(|target| target.key == request.key.hash) else { return Ok(None) };
        let mut wanted = targets.remove(index);
        if !self.has_artifacts(request.mode, &wanted.value).await? {
            return Ok(None);
        }

        // The other targets are stored together, so that they share their waits for the disk.
        let stores = stream::iter(targets).map(|target| self.remember_unless_cached(request, target));
        stores.buffer_unordered(MAX_CONCURRENT_STORES).try_collect::<()>().await?;
        let expenses = self.expenses(invocation).await;
        wanted.label = analysis.key.label();
        let outcome = self.remember(request, wanted, expenses).await?;
        Ok(Some(outcome))
    }

    async fn verify_roots(self: &Arc<Self>, analysis: &Analysis<'_>) -> Result<(), Error> {
        let roots = analysis.graph.roots();
        self.with_sources(move |sources| {
            for root in roots {
                sources.verify(root)?;
            }
            Ok(())
        })
        .await
    }

    async fn send_workspace_roots(self: &Arc<Self>, analysis: &Analysis<'_>) -> Result<(), Error> {
        let roots = analysis.graph.workspace_roots();
        let mode = analysis.request.mode;
        self.with_sources(move |sources| {
            for root in roots {
                sources.send(mode, Kind::Tree, root, UpwardLinks::Allow)?;
            }
            Ok(())
        })
        .await
    }

    async fn remember_unless_cached(&self, request: &Request, target: BuiltTarget) -> Result<(), Error> {
        let cached = self.look_up(request.mode, request.row_key(&target.key)).await?;
        if cached.is_none() {
            self.remember(request, target, Vec::new()).await?;
        }
        Ok(())
    }

    /// Puts a target's value in the CAS, and its row in the table.
    async fn remember(&self, request: &Request, target: BuiltTarget, expenses: Vec<u8>) -> Result<Outcome, Error> {
        let value = self.put_blob(request.mode, target.value).await?;
        let built = StoredTarget { value: value.to_string(), label: history::label(target.label), expenses };
        if let Err(error) = self.table.put(request.row_key(&target.key), Fact::Target(built)).outcome().await {
            tracing::warn!(%error, "cannot cache a target");
        }
        Ok(Outcome::Value(value))
    }

    /// What the executions of an invocation cost, as an encoded MonetaryResourceUsage.
    async fn expenses(&self, invocation: &str) -> Vec<u8> {
        let request = GetCostsRequest { by: "invocation".into(), key: Some(invocation.into()), ..Default::default() };
        let mut expenses = Vec::new();
        for row in self.history.costs(request).await.unwrap_or_default() {
            for (category, cost) in row.categories {
                expenses.push((category, Expense { currency: row.currency.clone(), cost }));
            }
        }
        expenses.truncate(MAX_EXPENSE_CATEGORIES);
        MonetaryResourceUsage { expenses: expenses.into_iter().collect() }.encode_to_vec()
    }
}
