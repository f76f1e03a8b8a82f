//! The life of the daemon, from its settings to its exit.

use super::binding::{self, Listeners};
use super::connections::Connections;
use super::data_dir::DataDir;
use super::reload::Reloadable;
use super::runtime::{self, StopSignals};
use super::settings::{Flags, Settings};
use super::shutdown::Running;
use super::systemd::{self, PassedSocket};
use super::{logs, opening};
use crate::api::{About, Api, Domains, Surroundings};
use crate::base::background::{Supervisor, blocking};
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::base::size::Size;
use anyhow::Result;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

/// Runs `buildyard serve` until it is told to stop.
pub fn run(flags: Flags) -> Result<()> {
    let settings = Settings::load(flags.clone())?;
    let passed = systemd::passed_sockets()?;
    logs::init(&settings.log)?;
    runtime::block_on(serve(flags, settings, passed))
}

async fn serve(flags: Flags, settings: Settings, passed: Vec<PassedSocket>) -> Result<()> {
    let mut stop_signals = StopSignals::listen()?;
    let mut hangups = signal(SignalKind::hangup())?;
    let data_dir = DataDir::open(&settings.data_dir)?;
    let listeners = Listeners::bind(&settings, passed, data_dir.path())?;
    let host_names = binding::own_host_names(&settings);

    let memory = Memory::new();
    let (visitor_sender, visitors) = mpsc::unbounded_channel();
    let domains = opening::open_domains(data_dir.path(), settings.domains, &listeners, memory.clone(), visitor_sender)?;
    let reloadable = Arc::new(Reloadable {
        flags,
        first_file: settings.file,
        tls: RwLock::new(settings.tls.map(Arc::new)),
        has_tls_listener: listeners.has_tls(),
        access: domains.access.clone(),
        executions: domains.executions.clone(),
        buckets: domains.queue.buckets.clone(),
        notice: Mutex::default(),
    });
    let surroundings = Arc::new(DaemonSurroundings {
        reloadable: reloadable.clone(),
        data_dir_warnings: data_dir.warnings.clone(),
        exposed_addresses: listeners.exposed_addresses(),
        connection_tasks: Supervisor::default(),
        watchdog: Supervisor::default(),
        clock: Clock::system(),
    });
    for warning in domains.access.warning().into_iter().chain(surroundings.warnings()) {
        tracing::warn!("{warning}");
    }

    let addresses = binding::addresses(&listeners.usual);
    let other_mode_addresses = binding::addresses(&listeners.other_mode);
    let about = About {
        data_dir: data_dir.path().display().to_string(),
        listen: addresses.clone(),
        other_mode_listen: other_mode_addresses.clone(),
        names: host_names,
        surroundings: surroundings.clone(),
    };
    let api = Arc::new(Api::new(domains, memory, about).await?);
    let tasks = surroundings.connection_tasks.clone();
    let connections = Connections::new(api.clone(), reloadable.clone(), settings.connections, tasks);
    connections.accept_from(listeners);
    connections.accept_analysers(visitors);

    log_ready(&api, &data_dir, &addresses, &other_mode_addresses);
    let usual_status = format!("Listening on {}", addresses.join(", "));
    systemd::ready(&usual_status);
    let watched = api.clone();
    surroundings.watchdog.keep_running("watchdog", move || feed_watchdog(watched.clone()));

    serve_until_stopped(&reloadable, &mut stop_signals, &mut hangups, &usual_status).await;
    let running = Running { api, connections, watchdog: surroundings.watchdog.clone() };
    running.shut_down(&mut stop_signals).await?;
    tracing::info!("stopped");
    Ok(())
}

fn log_ready(domains: &Domains, data_dir: &DataDir, addresses: &[String], other_mode_addresses: &[String]) {
    for address in other_mode_addresses {
        tracing::info!(%address, "listening for justbuild's other mode");
    }
    for address in addresses {
        tracing::info!(%address, "listening");
    }
    let usage = domains.cache.local().usage();
    let data_dir = data_dir.path().display();
    tracing::info!(%data_dir, entries = usage.entries, max_size = %Size(usage.max_size), "ready");
}

/// Reloads the settings at each SIGHUP, until a signal says to stop.
async fn serve_until_stopped(
    reloadable: &Arc<Reloadable>,
    stop_signals: &mut StopSignals,
    hangups: &mut Signal,
    usual_status: &str,
) {
    loop {
        tokio::select! {
            () = stop_signals.recv() => return,
            _ = hangups.recv() => {}
        }
        systemd::reloading();
        let reloading = reloadable.clone();
        blocking(move || reloading.reload()).await;
        systemd::ready(reloadable.notice.lock().as_deref().unwrap_or(usual_status));
    }
}

/// Tells systemd's watchdog, if there is one, that all is well each time that every part which calls depend on has done
/// a step. A full disk does not hold that up; a stuck thread does.
async fn feed_watchdog(api: Arc<Api>) {
    let Some(timeout) = systemd::watchdog_timeout() else { return };
    loop {
        api.cache.local().probe().await;
        // A refusal shows just as well that the log's thread is alive.
        let _ = api.store.barrier().outcome().await;
        let executions = api.executions.clone();
        blocking(move || executions.status()).await;
        systemd::alive();
        tokio::time::sleep(timeout / 4).await;
    }
}

/// What `status` says of the parts that belong to no domain.
struct DaemonSurroundings {
    reloadable: Arc<Reloadable>,
    data_dir_warnings: Vec<String>,
    /// The listeners that the network reaches without TLS.
    exposed_addresses: Vec<String>,
    connection_tasks: Supervisor,
    watchdog: Supervisor,
    clock: Clock,
}

impl Surroundings for DaemonSurroundings {
    fn warnings(&self) -> Vec<String> {
        let mut warnings = self.data_dir_warnings.clone();
        warnings.extend(self.reloadable.notice.lock().clone());
        if let Some(tls) = self.reloadable.current_tls() {
            warnings.extend(tls.warning(self.clock.now()));
        }
        if self.reloadable.access.tokens.count() > 0 {
            for address in &self.exposed_addresses {
                warnings.push(format!("{address} takes tokens from the network in the clear; use a tls: listener"));
            }
        }
        warnings.extend(self.connection_tasks.warnings());
        warnings.extend(self.watchdog.warnings());
        warnings
    }

    fn certificate_names(&self) -> Vec<String> {
        self.reloadable.current_tls().map(|tls| tls.names.clone()).unwrap_or_default()
    }
}
