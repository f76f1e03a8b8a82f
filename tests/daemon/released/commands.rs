//! Commands, arguments, flags, their variables and their possible values, as `--help` shows them.

use super::Items;
use crate::support::*;

pub async fn offered(released: &Items) -> Items {
    let home = Home::new();
    let mut items = Items::new();
    let mut commands = vec!["buildyard".to_owned()];
    while let Some(command) = commands.pop() {
        let help = run_line(&home, &format!("{command} --help")).await.text();
        let mut arguments = 0;
        for Entry { heading, text } in entries(&help) {
            if heading == "Commands:" {
                let name = text.split(' ').next().unwrap();
                // `help` only repeats the other commands.
                if name != "help" {
                    commands.push(format!("{command} {name}"));
                }
            } else if text.starts_with(['<', '[']) {
                arguments += 1;
                items.extend(describe(&format!("{command} (argument {arguments})"), &text));
            } else {
                for flag in flags(&text) {
                    items.extend(describe(&format!("{command} {flag}"), &text));
                }
            }
        }
        items.insert(command);
    }

    let not_in_the_help: Vec<_> = released.difference(&items).cloned().collect();
    for item in not_in_the_help {
        if is_hidden_flag(&home, &item).await {
            items.insert(item);
        }
    }
    items
}

async fn run_line(home: &Home, line: &str) -> Output {
    run(home.command().args(line.split(' ').skip(1))).await
}

/// What a help text says about one command, argument or flag.
struct Entry<'a> {
    heading: &'a str,
    /// All its lines, joined with single spaces.
    text: String,
}

fn entries(help: &str) -> Vec<Entry<'_>> {
    /// An entry's later lines are indented by more than this.
    const MAX_INDENT: usize = 6;

    let mut entries = Vec::<Entry>::new();
    let mut heading = "";
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let indent = line.len() - line.trim_start().len();
        let text = line.split_whitespace().collect::<Vec<_>>().join(" ");
        if indent == 0 {
            heading = line;
        } else if indent <= MAX_INDENT {
            entries.push(Entry { heading, text });
        } else if let Some(entry) = entries.last_mut() {
            entry.text += &format!(" {text}");
        }
    }
    entries
}

/// Each spelling of an entry's flag, followed by `VALUE` if it takes one.
fn flags(entry: &str) -> Vec<String> {
    let words: Vec<_> = entry.split(' ').collect();
    let count = words.iter().take_while(|word| word.starts_with('-')).count();
    let takes_value = words.get(count).is_some_and(|word| word.starts_with('<'));
    let suffix = if takes_value { " VALUE" } else { "" };

    let mut spellings: Vec<_> = words[..count].iter().map(|word| word.trim_end_matches([',', '.'])).collect();
    spellings.extend(bracketed(entry, "alias"));
    spellings.extend(bracketed(entry, "aliases"));
    spellings.iter().map(|spelling| format!("{spelling}{suffix}")).collect()
}

/// The items of a note such as `[possible values: text, json]`.
fn bracketed<'a>(entry: &'a str, label: &str) -> Vec<&'a str> {
    let Some((_, rest)) = entry.split_once(&format!("[{label}: ")) else { return Vec::new() };
    rest.split(']').next().unwrap().split(", ").collect()
}

/// The item of an argument or a flag, and those of its variable and its possible values.
fn describe(item: &str, entry: &str) -> Vec<String> {
    let mut items = vec![item.to_owned()];
    for variable in bracketed(entry, "env") {
        items.push(format!("{item} from ${}", variable.trim_end_matches('=')));
    }
    let mut values = bracketed(entry, "possible values");
    // Values that have a help text of their own are listed as `- NAME: TEXT`.
    if let Some((_, list)) = entry.split_once("Possible values:") {
        values.extend(list.split(" - ").skip(1).filter_map(|value| value.split([':', ' ']).next()));
    }
    for value in values {
        items.push(format!("{item} may be {value}"));
    }
    items
}

/// Whether the item is a flag with a value that its command accepts, although the help does not show it.
async fn is_hidden_flag(home: &Home, item: &str) -> bool {
    let Some(line) = item.strip_suffix(" VALUE") else { return false };
    run_line(home, &format!("{line} --help")).await.stderr.contains("a value is required")
}
