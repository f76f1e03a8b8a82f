//! Wires the daemon together, runs it and takes it down in order.

mod activity;
pub mod address;
mod connections;
mod data_dir;
mod listener;
mod logs;
pub mod maintenance;
mod reload;
pub mod settings;
mod systemd;
mod tls;
mod upstreams;
pub mod worker;

pub use data_dir::admin_socket;

use crate::access::Access;
use crate::api::{About, Api, Domains, Surroundings};
use crate::base::allocator;
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::cache::assets::Assets;
use crate::cache::{self, Cache};
use crate::execution::{self, Executions};
use crate::history::{self, History};
use crate::insight::build_events::{self, BuildEvents};
use crate::insight::why::Why;
use crate::partitions::{self, Partitions};
use crate::queue::{self, Queue};
use crate::storage::leases::Leases;
use crate::storage::log::{self, Store, View};
use crate::targets::{self, Targets};
use anyhow::{Context, Result, ensure};
use connections::Connections;
use data_dir::DataDir;
use futures_util::FutureExt;
use listener::Listener;
use reload::Reloadable;
use settings::{Flags, Settings};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// How long calls in flight may take to finish once the daemon is told to stop.
const GRACE: Duration = Duration::from_secs(10);

pub fn run(flags: Flags) -> Result<()> {
    let (settings, passed) = (Settings::load(flags.clone())?, systemd::passed_sockets()?);
    logs::init(&settings.log)?;
    with_runtime(serve(flags, settings, passed))
}

fn with_runtime(work: impl Future<Output = Result<()>>) -> Result<()> {
    raise_open_file_limit();
    let _returning = allocator::keep_returning_memory()?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().max_blocking_threads(16 + 2 * cores).enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

/// The signals that end the process.
struct Stop {
    terminate: Signal,
    interrupt: Signal,
    /// Handled, so that a limit on file size is an error like a full disk and does not kill us.
    _oversized_file: Signal,
}

impl Stop {
    fn listen() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            _oversized_file: signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?,
        })
    }

    async fn signal(&mut self) {
        tokio::select!(_ = self.terminate.recv() => {}, _ = self.interrupt.recv() => {})
    }
}

fn views(totals_max_age: Duration, partitions_max_age: Duration) -> Vec<Box<dyn View>> {
    vec![history::view(totals_max_age), queue::view(), partitions::view(partitions_max_age), build_events::view()]
}

/// Both at once, since each takes seconds when it is large.
fn open_stores(
    data_dir: &Path,
    cache_options: &cache::Options,
    memory: Memory,
    store_options: log::Options,
    views: Vec<Box<dyn View>>,
) -> Result<(Arc<Cache>, Arc<Store>)> {
    let opened = Arc::new(OnceLock::<Arc<Cache>>::new());
    let giving_way = opened.clone();
    let give_way = Box::new(move || giving_way.get().is_some_and(|cache| cache.give_way()));
    let (cache, store) = std::thread::scope(|scope| {
        let store = scope.spawn(|| Store::open(&data_dir.join("log"), store_options, views, give_way, Clock::system()));
        let cache = Cache::open(&data_dir.join("cache"), cache_options, memory, Clock::system());
        (cache, store.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let cache = Arc::new(cache.context("cannot open the cache")?);
    Ok((opened.get_or_init(|| cache).clone(), Arc::new(store.context("cannot open the event log")?)))
}

async fn serve(flags: Flags, settings: Settings, passed: Vec<systemd::Passed>) -> Result<()> {
    let (mut stop, mut hangup) = (Stop::listen()?, signal(SignalKind::hangup())?);
    let data_dir = DataDir::open(&settings.data_dir)?;
    // Bound before the index loads, so that early clients wait and are not turned away.
    let mut listeners = listener::open(settings.listen.as_deref(), passed)?;
    let usual_count = listeners.len();
    listeners.extend(listener::open(Some(&settings.other_mode_listen), Vec::new())?);
    let addresses = |wanted: fn(&&Listener) -> bool| {
        listeners.iter().filter(wanted).map(|it| it.address().to_string()).collect::<Vec<_>>()
    };
    let (mut listen, exposed) = (addresses(|_| true), addresses(|listener| !listener.is_local() && !listener.is_tls()));
    let (is_local, has_tls_listener) =
        (listeners.iter().all(Listener::is_local), listeners.iter().any(Listener::is_tls));
    ensure!(
        settings.tls.is_some() || !has_tls_listener,
        "a TLS listener needs the settings tls.certificate and tls.key"
    );
    let (other_mode_listeners, other_mode_listen) = (listeners.split_off(usual_count), listen.split_off(usual_count));
    listeners.push(Listener::bind_admin(&admin_socket(data_dir.path()))?);

    let (memory, views) = (Memory::new(), views(settings.history.totals_max_age, settings.partitions_max_age));
    let (cache, store) = open_stores(data_dir.path(), &settings.cache, memory.clone(), settings.store, views)?;
    let history = History::start(
        store.clone(),
        &data_dir.path().join("sql"),
        vec![queue::sql_tables(), build_events::sql_tables()],
        settings.history,
        Clock::system(),
    );
    let history = Arc::new(history.context("cannot open the history")?);
    let notes = data_dir.path().join("why/notes.sqlite");
    let why = Why::start(store.log.clone(), cache.clone(), history.clone(), notes, settings.why, Clock::system())?;
    let leases = Arc::new(Leases::open(store.clone(), Clock::system()).context("cannot read the leases")?);
    let queue =
        Queue::open(store.clone(), leases.clone(), settings.queue, Clock::system()).context("cannot open the queue")?;
    let partitions =
        Partitions::open(store.clone(), leases.clone(), data_dir.path().join("sql/graphs"), Clock::system());
    let upstreams = upstreams::Upstreams::new(&settings.upstream, &cache)?;
    let upstream = upstreams.cache(&store).context("cannot use upstream.cache")?;
    let parts = execution::Parts {
        cache: cache.clone(),
        history: history.clone(),
        store: store.clone(),
        leases,
        clock: Clock::system(),
        upstream: upstream.clone(),
        executor: upstreams.executor().context("cannot use upstream.executor")?,
    };
    let own_name = settings.execution.runner.name.clone();
    let executions = Executions::start(parts, &data_dir.path().join("work"), settings.execution);
    let executions = executions.context("cannot take up the executions")?;
    let (visitors, analysers) = tokio::sync::mpsc::unbounded_channel();
    let parts = targets::Parts {
        cache: cache.clone(),
        history: history.clone(),
        store: store.clone(),
        clock: Clock::system(),
        endpoint: settings
            .just_endpoint
            .map(|url| upstreams.just_endpoint(&url))
            .transpose()
            .context("cannot use just.execution_endpoint")?,
        visitors,
    };
    let targets = Targets::open(parts, &data_dir.path().join("just"), settings.targets)?;
    let access = Arc::new(
        Access::open(store.clone(), settings.access, is_local, Clock::system()).context("cannot read the tokens")?,
    );
    let reloadable = Arc::new(Reloadable {
        flags,
        first_file: settings.file,
        tls: settings.tls.map(Arc::new).into(),
        has_tls_listener,
        exposed,
        access: access.clone(),
        executions: executions.clone(),
        buckets: queue.buckets.clone(),
        notice: Default::default(),
        clock: Clock::system(),
    });
    access.warning().into_iter().chain(reloadable.warnings()).for_each(|warning| tracing::warn!("{warning}"));
    let domains = Domains {
        access,
        cache: cache.clone(),
        history: history.clone(),
        executions: executions.clone(),
        queue: queue.clone(),
        partitions: partitions.clone(),
        targets: targets.clone(),
        build_events: BuildEvents::new(store.clone(), history.clone()),
        why: why.clone(),
        assets: Assets::new(cache.clone(), data_dir.path().into(), settings.assets, Clock::system())
            .context("cannot use [assets]")?,
        upstream: upstream.clone(),
        store: store.clone(),
    };
    let hosts = settings
        .listen
        .into_iter()
        .flatten()
        .filter_map(|it| if let address::Address::Tcp { host, .. } = it { Some(host) } else { None });
    let about = About {
        data_dir: data_dir.path().display().to_string(),
        listen: listen.clone(),
        other_mode_listen: other_mode_listen.clone(),
        names: hosts.chain([own_name]).collect(),
        surroundings: reloadable.clone(),
    };
    let api = Arc::new(Api::new(domains, memory, about).await?);

    let connections = Connections::new(api.clone(), reloadable.clone(), settings.connections);
    listeners.into_iter().for_each(|listener| connections.accept_from(listener));
    other_mode_listeners.into_iter().for_each(|listener| connections.accept_other_mode_from(listener));
    connections.accept_analysers(analysers);
    other_mode_listen.iter().for_each(|address| tracing::info!(%address, "listening for justbuild's other mode"));
    listen.iter().for_each(|address| tracing::info!(%address, "listening"));
    let usage = cache.usage();
    tracing::info!(data_dir = %data_dir.path().display(), entries = usage.entries, max_size = %crate::base::size::Size(usage.max_size), "ready");

    let serving = format!("Listening on {}", listen.join(", "));
    systemd::ready(&serving);
    let watched = (cache.clone(), store.clone(), executions.clone());
    tokio::spawn(systemd::feed_watchdog(move || show_progress(watched.clone())));

    let failure = loop {
        tokio::select! {
            () = stop.signal() => break None,
            error = store.failed() => break Some(error),
            _ = hangup.recv() => systemd::reloading(),
        }
        let reloading = reloadable.clone();
        blocking(move || reloading.reload()).await;
        systemd::ready(reloadable.notice.lock().as_ref().unwrap_or(&serving));
    };
    systemd::stopping();
    tracing::info!("stopping");
    api.begin_shutdown().await;
    executions.begin_shutdown();
    queue.begin_shutdown();
    partitions.begin_shutdown();
    targets.begin_shutdown();
    tokio::select! {
        () = connections.close().then(|()| executions.close()) => {}
        () = tokio::time::sleep(GRACE) => tracing::warn!("some calls did not finish in time"),
        () = stop.signal() => {}
    }
    let (log_closed, cache_closed) = blocking(move || {
        upstream.inspect(|upstream| upstream.close());
        why.stop();
        history.close();
        (store.close(), cache.close())
    })
    .await;
    failure.map_or(Ok(()), Err).context("stopped; mend the cause and start again, and nothing acknowledged is lost")?;
    log_closed.context("cannot close the event log")?;
    cache_closed.context("cannot close the cache")?;
    tracing::info!("stopped");
    Ok(())
}

/// Returns once each part that calls depend on has done a step. A full disk does not hold it up; a stuck thread does.
async fn show_progress((cache, store, executions): (Arc<Cache>, Arc<Store>, Arc<Executions>)) {
    cache.probe().await;
    let _ = store.change(Vec::new()).outcome().await;
    blocking(move || executions.status()).await;
}

/// Each segment, connection and large transfer holds a file, and the usual soft limit is only 1,024.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, limit = limit.current, "cannot raise the limit on open files");
    }
}
