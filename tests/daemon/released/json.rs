//! The fields that commands print with `--json`, and their types, from a daemon with every kind of record.

use super::Items;
use super::metrics::start_with_every_part;
use crate::backup::check;
use crate::formats::answers::{COMMANDS, run_command};
use crate::formats::sample::Sample;
use crate::history::fixtures::*;
use crate::support::bots::Bot;
use crate::support::mock_server::Relay;

/// The commands that change something, or whose answers vary. They run after those of [`COMMANDS`].
const OTHER_COMMANDS: &[&str] = &[
    "status",
    "setup bazel",
    "backup backup",
    "token create robot --allow read",
    "purge --instance yard --action {action}",
    "queue put --bucket try",
    "queue lease --bucket try",
    "queue heartbeat {started-build} --key {lease-key}",
    "queue succeed {started-build} --key {lease-key}",
    "queue retry {failed-build}",
    "queue cancel {leased-build}",
];

/// Commands whose first word is followed by a subcommand.
const GROUPS: [&str; 3] = ["partitions", "queue", "token"];

pub async fn offered(released: &Items) -> Items {
    let mut items = Items::new();
    let (daemon, sample) = Sample::write(Home::new()).await;
    for command in COMMANDS.iter().chain(OTHER_COMMANDS) {
        let words: Vec<_> = command.split(' ').collect();
        let name = if GROUPS.contains(&words[0]) { words[..2].join(" ") } else { words[0].to_owned() };
        add_output(&mut items, &name, run_command(&daemon, &sample, command).await);
    }

    let home = Home::new();
    let mut command = home.command();
    command.args(["restore", "--json"]).arg(daemon.home.path("backup")).arg("--data-dir").arg(home.data_dir());
    add_output(&mut items, "restore", run(&mut command).await);
    add_output(&mut items, "check", check(&home, &["--json"]).await);

    let relay = Relay::start().await;
    let daemon = start_with_every_part(&relay).await;
    let _worker = Bot::join(&daemon.client().await, "bot", 1, &[("pool", "small")]).await.unwrap();
    add_output(&mut items, "status", daemon.cli(&["status", "--json"]).await);

    // A field that was null in the release may have a value now.
    for item in released {
        let typed = format!("{item}: ");
        if items.iter().any(|offered| offered.starts_with(&typed)) {
            items.insert(item.clone());
        }
    }
    items
}

#[track_caller]
fn add_output(items: &mut Items, command: &str, output: Output) {
    let printed = serde_json::from_slice(&output.success()).unwrap_or_else(|error| panic!("{command}: {error}"));
    add_fields(items, &format!("{command} $"), &printed);
}

/// Adds `PATH: TYPE` for the value and for each value inside it. A null has no type.
fn add_fields(items: &mut Items, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "",
        Value::Bool(_) => ": boolean",
        Value::Number(_) => ": number",
        Value::String(_) => ": string",
        Value::Array(elements) => {
            // Whether a list of texts, such as the warnings, has any depends on the machine.
            for element in elements.iter().filter(|element| element.is_object()) {
                add_fields(items, &format!("{path}[]"), element);
            }
            ": array"
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                add_fields(items, &format!("{path}.{name}"), field);
            }
            ": object"
        }
    };
    items.insert(format!("{path}{kind}"));
}
