//! The names, types and labels of the metrics on `/metrics`.

use super::Items;
use crate::queue::fixtures::*;
use crate::support::mock_server::Relay;

/// Labels whose values are a fixed set, which dashboards select by. Those of the others depend on the traffic.
const FIXED_LABELS: [&str; 3] = ["kind", "outcome", "state"];

/// Starts a daemon with each optional part that reports figures. The relay stands in for all their servers.
pub async fn start_with_every_part(relay: &Relay) -> Daemon {
    let address = &relay.address;
    let settings = format!(
        "upstream = {{ cache = 'grpc://{address}', executor = 'grpc://{address}' }}\n\
         history = {{ postgres = 'postgres://yard@{address}/builds', forward_to = ['grpc://{address}'] }}\n\
         auth.anonymous = ['read', 'write', 'execute', 'work']"
    );
    Daemon::with_settings(&open(&settings)).await
}

pub async fn offered(_released: &Items) -> Items {
    let relay = Relay::start().await;
    let daemon = start_with_every_part(&relay).await;
    // The metrics of requests appear with the first one.
    Queue::json(&daemon).put(json!({})).await;

    let mut items = Items::new();
    for line in daemon.http().get("/metrics").await.text().lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            let (name, kind) = declaration.split_once(' ').unwrap();
            items.insert(format!("{name} is a {kind}"));
        } else if !line.starts_with('#') {
            add_sample(&mut items, line);
        }
    }
    items
}

/// `line` is `NAME VALUE` or `NAME{LABEL="TEXT",...} VALUE`.
fn add_sample(items: &mut Items, line: &str) {
    let (series, _) = line.rsplit_once(' ').unwrap();
    let Some((name, labels)) = series.trim_end_matches('}').split_once('{') else {
        items.insert(series.to_owned());
        return;
    };
    for pair in labels.split(',') {
        let (label, _) = pair.split_once('=').unwrap();
        let listed = if FIXED_LABELS.contains(&label) { pair } else { label };
        items.insert(format!("{name}{{{listed}}}"));
    }
}
