//! The second step of the daemon's start: opening the stores, and each domain after those that it depends on.

use super::binding::Listeners;
use super::settings::DomainSettings;
use super::upstreams::Upstreams;
use crate::access::{Access, Reach};
use crate::api::Domains;
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::cache::Cache;
use crate::cache::assets::Assets;
use crate::execution::{self, Executions};
use crate::history::{self, History};
use crate::insight::build_events::{self, BuildEvents};
use crate::insight::why::Why;
use crate::partitions::{self, Partitions};
use crate::queue::{self, Queue};
use crate::storage::leases::Leases;
use crate::storage::log::{Store, View};
use crate::targets::{self, Targets, Visitor};
use anyhow::{Context, Result};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::mpsc;

/// The views that the event log must be opened with.
pub fn views(totals_max_age: Duration, partitions_max_age: Duration) -> Vec<Box<dyn View>> {
    vec![history::view(totals_max_age), queue::view(), partitions::view(partitions_max_age), build_events::view()]
}

/// Opens all that the routes lead to. `visitors` takes the connections of justbuild's analysers.
pub fn open_domains(
    data_dir: &Path,
    settings: DomainSettings,
    listeners: &Listeners,
    memory: Memory,
    visitors: mpsc::UnboundedSender<Visitor>,
) -> Result<Domains> {
    let clock = Clock::system;
    let views = views(settings.history.totals_max_age, settings.partitions_max_age);
    let Stores { cache, store } = open_stores(data_dir, &settings.cache, memory, settings.store, views)?;

    let sql_tables = vec![queue::sql_tables(), build_events::sql_tables()];
    let history = History::start(store.clone(), &data_dir.join("sql"), sql_tables, settings.history, clock());
    let history = Arc::new(history.context("cannot open the history")?);
    let notes = data_dir.join("why/notes.sqlite");
    let why = Why::start(store.log.clone(), cache.clone(), history.clone(), notes, settings.why, clock())?;
    let build_events = BuildEvents::new(store.clone(), history.clone());

    let leases = Arc::new(Leases::open(store.clone(), clock()).context("cannot read the leases")?);
    let queue = Queue::open(store.clone(), leases.clone(), settings.queue, clock()).context("cannot open the queue")?;
    let partitions = Partitions::open(store.clone(), leases.clone(), data_dir.join("sql/graphs"), clock());

    let upstreams = Upstreams::new(&settings.upstream, &cache)?;
    let tiered_cache = upstreams.tiered_cache(&store).context("cannot use upstream.cache")?;
    let parts = execution::Parts {
        cache: tiered_cache.clone(),
        history: history.clone(),
        store: store.clone(),
        leases,
        clock: clock(),
        executor: upstreams.executor().context("cannot use upstream.executor")?,
    };
    let executions = Executions::start(parts, &data_dir.join("work"), settings.execution);
    let executions = executions.context("cannot take up the executions")?;

    let endpoint = settings.just_endpoint.map(|url| upstreams.just_endpoint(&url));
    let parts = targets::Parts {
        cache: cache.clone(),
        history: history.clone(),
        store: store.clone(),
        clock: clock(),
        endpoint: endpoint.transpose().context("cannot use just.execution_endpoint")?,
        visitors,
    };
    let targets = Targets::open(parts, &data_dir.join("just"), settings.targets)?;

    let reach = if listeners.are_all_local() { Reach::ThisMachine } else { Reach::Network };
    let access = Access::open(store.clone(), settings.access, reach, clock());
    let access = Arc::new(access.context("cannot read the tokens")?);
    let assets = Assets::new(cache.clone(), data_dir.into(), settings.assets, clock());
    let assets = assets.context("cannot use [assets]")?;

    Ok(Domains {
        access,
        cache: tiered_cache,
        history,
        executions,
        queue,
        partitions,
        targets,
        build_events,
        why,
        assets,
        store,
    })
}

struct Stores {
    cache: Arc<Cache>,
    store: Arc<Store>,
}

/// Opens the cache and the event log at the same time, since each takes seconds when it is large.
fn open_stores(
    data_dir: &Path,
    cache_options: &crate::cache::Options,
    memory: Memory,
    store_options: crate::storage::log::Options,
    views: Vec<Box<dyn View>>,
) -> Result<Stores> {
    // On a full disk the log asks the cache to make room, which the cache can do only once it is open.
    let open_cache = Arc::new(OnceLock::<Arc<Cache>>::new());
    let cache_for_log = open_cache.clone();
    let give_way = Box::new(move || cache_for_log.get().is_some_and(|cache| cache.give_way()));

    std::thread::scope(|scope| {
        let open_log = || Store::open(&data_dir.join("log"), store_options, views, give_way, Clock::system());
        let log_thread = scope.spawn(open_log);
        let cache = Cache::open(&data_dir.join("cache"), cache_options, memory, Clock::system());
        let store = log_thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));

        let cache = Arc::new(cache.context("cannot open the cache")?);
        open_cache.get_or_init(|| cache.clone());
        let store = Arc::new(store.context("cannot open the event log")?);
        Ok(Stores { cache, store })
    })
}
