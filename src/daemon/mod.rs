//! Wires the daemon together, runs it and takes it down in order.

pub mod address;
mod connections;
mod data_dir;
mod listener;
mod logs;
pub mod settings;

pub use data_dir::{admin_socket, default_data_dir};

use crate::api::{About, Api};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::cache::Cache;
use crate::history::{self, History};
use crate::store::Store;
use anyhow::{Context, Result};
use connections::Connections;
use data_dir::DataDir;
use listener::Listener;
use settings::Settings;
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};

/// How long calls in flight may take to finish once the daemon is told to stop.
const GRACE: Duration = Duration::from_secs(10);

pub fn run(settings: Settings) -> Result<()> {
    logs::init(&settings.log)?;
    raise_open_file_limit();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().max_blocking_threads(16 + 2 * cores).enable_all().build()?;
    let outcome = runtime.block_on(serve(settings));
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

async fn serve(settings: Settings) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Handled, so that a limit on file size is an error like a full disk and does not kill the daemon.
    let _oversized_file = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;

    let addresses = listener::resolve(&settings.listen)?;
    let data_dir = DataDir::open(&settings.data_dir)?;
    // Bound before the index loads, so that early clients wait and are not turned away.
    let mut listeners = addresses.iter().map(Listener::bind).collect::<Result<Vec<_>>>()?;
    let listen: Vec<_> = listeners.iter().map(|listener| listener.address().to_string()).collect();
    listeners.push(Listener::bind_private(&admin_socket(data_dir.path()))?);

    let (memory, folder) = (Memory::new(), data_dir.path().join("cache"));
    let cache = Cache::open(&folder, &settings.cache, memory.clone(), Clock::system());
    let cache = Arc::new(cache.context("cannot open the cache")?);
    let (views, giving_way) = (vec![history::view(&settings.history)], cache.clone());
    let give_way = Box::new(move || giving_way.give_way());
    let store = Store::open(&data_dir.path().join("log"), settings.store, views, give_way, Clock::system());
    let store = Arc::new(store.context("cannot open the event log")?);
    let history = History::start(store.clone(), &data_dir.path().join("sql"), settings.history, Clock::system());
    let history = Arc::new(history.context("cannot open the history")?);
    let about = About { data_dir: data_dir.path().display().to_string(), listen: listen.clone() };
    let api = Arc::new(Api::new(cache.clone(), history.clone(), memory, about).await?);

    let connections = Connections::new(api.clone());
    listeners.into_iter().for_each(|listener| connections.accept_from(listener));
    listen.iter().for_each(|address| tracing::info!(%address, "listening"));
    let usage = cache.usage();
    tracing::info!(data_dir = %data_dir.path().display(), entries = usage.entries, max_size = %crate::base::size::Size(usage.max_size), "ready");

    let mut stop = async || tokio::select!(_ = terminate.recv() => {}, _ = interrupt.recv() => {});
    let failure = tokio::select!(() = stop() => None, error = store.failed() => Some(error));
    tracing::info!("stopping");
    api.begin_shutdown().await;
    tokio::select! {
        () = connections.close() => {}
        () = tokio::time::sleep(GRACE) => tracing::warn!("some calls did not finish in time"),
        () = stop() => {}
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
