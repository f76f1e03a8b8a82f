//! The keys of the settings file and the values of its choices, as the daemon lists them when it meets an unknown one.

use super::Items;
use crate::support::*;

const UNKNOWN: &str = "unheard_of";

pub async fn offered(_released: &Items) -> Items {
    let home = Home::new();
    let mut items = Items::new();
    let mut keys = known_names(&complaint(&home, UNKNOWN).await);
    while let Some(key) = keys.pop() {
        // A key may hold a table, a list of tables, or tables under names that the user chooses.
        for table in [key.clone(), format!("{key}[]"), format!("{key}.NAME")] {
            let complaint = complaint(&home, &format!("{table}.{UNKNOWN}")).await;
            if complaint.contains(&format!("unknown key `{UNKNOWN}`")) {
                keys.extend(known_names(&complaint).iter().map(|name| format!("{table}.{name}")));
                break;
            }
            // A choice takes the unknown key for its value.
            if complaint.contains(&format!("unknown value `{UNKNOWN}`")) {
                items.extend(known_names(&complaint).iter().map(|value| format!("{table} may be {value}")));
                break;
            }
        }
        items.insert(key);
    }
    items
}

/// What the daemon says about a file that sets only this key.
async fn complaint(home: &Home, key: &str) -> String {
    let mut setting = String::new();
    for part in key.rsplit('.') {
        setting = match part.strip_suffix("[]") {
            _ if setting.is_empty() => format!("{part} = 1"),
            Some(list) => format!("{list} = [{{ {setting} }}]"),
            None => format!("{part} = {{ {setting} }}"),
        };
    }
    let file = home.write("settings.toml", setting);
    let mut command = home.command();
    // A file cannot be the data folder, so the daemon ends even if it accepts the setting.
    command.args(["serve", "--listen", ANY_PORT, "--config"]).arg(&file).arg("--data-dir").arg(&file);
    run(&mut command).await.failure(1)
}

/// The names in "expected one of `a`, `b`; did you mean `a`?".
fn known_names(complaint: &str) -> Vec<String> {
    let (_, expected) = complaint.split_once("expected").unwrap_or_else(|| panic!("no names in {complaint:?}"));
    let names = expected.split([';', '\n']).next().unwrap();
    names.split('`').skip(1).step_by(2).map(String::from).collect()
}
