//! Events acknowledged in a second, one in each call, on a new store.

use crate::client::{Client, require_events_in_sql};
use crate::events;
use crate::support::procfs;
use crate::support::report::{Report, Target, ms};
use crate::support::server::Daemon;
use anyhow::Result;
use futures_util::future::try_join_all;
use std::path::Path;
use std::time::{Duration, Instant};

const WRITERS: usize = 32;
const LIMIT: Duration = Duration::from_secs(5);

pub async fn run(binary: &Path, most: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, "")?;
    let server = daemon.start()?;
    let mut writers = Vec::new();
    for writer in 0..WRITERS {
        let events = (writer..).step_by(WRITERS).flat_map(|number| events::request(number, false));
        writers.push((Client::connect(server.address).await?, Vec::from_iter(events.take(most.div_ceil(WRITERS)))));
    }

    let (cpu_before, start) = (procfs::settled_cpu(server.pid()), Instant::now());
    let write = async |(client, events): (Client, Vec<_>)| {
        let mut times = Vec::new();
        for event in events.into_iter().take_while(|_| start.elapsed() < LIMIT) {
            let sent = Instant::now();
            client.append(vec![event]).await?;
            times.push(sent.elapsed());
        }
        anyhow::Ok(times)
    };
    let mut times = try_join_all(writers.into_iter().map(write)).await?.concat();
    let (elapsed, cpu) = (start.elapsed(), procfs::cpu(server.pid()).saturating_sub(cpu_before));
    // At once, so that an event that was acknowledged before it was written would be missed below.
    drop(server);

    times.sort();
    let (count, name) = (times.len(), format!("appends of {WRITERS} writers"));
    report.figure(&name, count as f64 / elapsed.as_secs_f64(), "/s", Some(Target::AtLeast(4000.0)));
    report.figure(&format!("{name}: median"), ms(times[count / 2]), "ms", None);
    report.figure(&format!("{name}: 99th percentile"), ms(times[count * 99 / 100]), "ms", None);
    report.figure(&format!("{name}: CPU for each"), cpu.as_secs_f64() * 1e6 / count as f64, "µs", None);

    let _server = daemon.start()?;
    require_events_in_sql(&daemon.cli, count)
}
