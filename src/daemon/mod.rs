//! Wires the daemon together, runs it and takes it down in order.

pub mod address;
mod connections;
mod data_dir;
mod listener;
mod logs;
pub mod settings;
pub mod worker;

pub use data_dir::admin_socket;

use crate::access::Access;
use crate::api::{About, Api, Domains};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::cache::Cache;
use crate::execution::{self, Executions};
use crate::history::{self, History};
use crate::lease::Leases;
use crate::store::Store;
use anyhow::{Context, Result};
use connections::Connections;
use data_dir::DataDir;
use futures_util::FutureExt;
use listener::Listener;
use settings::Settings;
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// How long calls in flight may take to finish once the daemon is told to stop.
const GRACE: Duration = Duration::from_secs(10);

pub fn run(settings: Settings) -> Result<()> {
    logs::init(&settings.log)?;
    with_runtime(serve(settings))
}

fn with_runtime(work: impl Future<Output = Result<()>>) -> Result<()> {
    raise_open_file_limit();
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

async fn serve(settings: Settings) -> Result<()> {
    let mut stop = Stop::listen()?;
    let addresses = listener::resolve(&settings.listen)?;
    let data_dir = DataDir::open(&settings.data_dir)?;
    // Bound before the index loads, so that early clients wait and are not turned away.
    let mut listeners = addresses.iter().map(Listener::bind).collect::<Result<Vec<_>>>()?;
    let listen: Vec<_> = listeners.iter().map(|listener| listener.address().to_string()).collect();
    listeners.push(Listener::bind_admin(&admin_socket(data_dir.path()))?);

    let (memory, folder) = (Memory::new(), data_dir.path().join("cache"));
    let cache = Cache::open(&folder, &settings.cache, memory.clone(), Clock::system());
    let cache = Arc::new(cache.context("cannot open the cache")?);
    let (views, giving_way) = (vec![history::view(&settings.history)], cache.clone());
    let give_way = Box::new(move || giving_way.give_way());
    let store = Store::open(&data_dir.path().join("log"), settings.store, views, give_way, Clock::system());
    let store = Arc::new(store.context("cannot open the event log")?);
    let history = History::start(store.clone(), &data_dir.path().join("sql"), settings.history, Clock::system());
    let history = Arc::new(history.context("cannot open the history")?);
    let leases = Arc::new(Leases::open(store.clone(), Clock::system()).context("cannot read the leases")?);
    let parts = execution::Parts {
        cache: cache.clone(),
        history: history.clone(),
        store: store.clone(),
        leases,
        clock: Clock::system(),
    };
    let executions = Executions::start(parts, &data_dir.path().join("work"), settings.execution);
    let executions = executions.context("cannot take up the executions")?;
    let access = Arc::new(Access::new(&settings.access));
    let domains = Domains { access, cache: cache.clone(), history: history.clone(), executions: executions.clone() };
    let about = About { data_dir: data_dir.path().display().to_string(), listen: listen.clone() };
    let api = Arc::new(Api::new(domains, memory, about).await?);

    let connections = Connections::new(api.clone());
    listeners.into_iter().for_each(|listener| connections.accept_from(listener));
    listen.iter().for_each(|address| tracing::info!(%address, "listening"));
    let usage = cache.usage();
    tracing::info!(data_dir = %data_dir.path().display(), entries = usage.entries, max_size = %crate::base::size::Size(usage.max_size), "ready");

    let failure = tokio::select!(() = stop.signal() => None, error = store.failed() => Some(error));
    tracing::info!("stopping");
    api.begin_shutdown().await;
    executions.begin_shutdown();
    tokio::select! {
        () = connections.close().then(|()| executions.close()) => {}
        () = tokio::time::sleep(GRACE) => tracing::warn!("some calls did not finish in time"),
        () = stop.signal() => {}
    }
    let (log_closed, cache_closed) = blocking(move || {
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

/// Each segment, connection and large transfer holds a file, and the usual soft limit is only 1,024.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, limit = limit.current, "cannot raise the limit on open files");
    }
}
