//! The time for a page of each list of the hierarchy.

use crate::support::builds::{self, Invocation, invocation_of};
use crate::support::client::Client;
use crate::support::proto::ListOperationsRequest;
use crate::support::report::{Report, Target, ms};
use anyhow::{Context, Result, ensure};
use std::collections::HashSet;
use std::time::{Duration, Instant};

const PAGE_SIZE: i32 = 100;
/// A longer list is not read to its end.
const MOST_PAGES: usize = 50;
/// Each list is read for this many invocations of all ages, so that few pages come from a cache.
const SAMPLES: usize = 11;

/// The name of a list, and the key of its filter.
const LISTS: [(&str, Option<&str>); 10] = [
    ("", None),
    ("username", None),
    ("host", None),
    ("correlatedInvocations", None),
    ("correlatedInvocations", Some("username")),
    ("correlatedInvocations", Some("host")),
    ("toolInvocations", None),
    ("toolInvocations", Some("correlatedInvocationsId")),
    ("executions", None),
    ("executions", Some("toolInvocationId")),
];

fn filter_value<'a>(key: &str, invocation: &'a Invocation) -> &'a str {
    match key {
        "username" => &invocation.user,
        "host" => &invocation.host,
        "correlatedInvocationsId" => &invocation.correlated_id,
        _ => &invocation.id,
    }
}

/// The name under which a list leads to an action.
fn entry(list: &str, number: usize, invocation: &Invocation) -> String {
    match list {
        "" => "username".into(),
        "correlatedInvocations" => invocation.correlated_id.clone(),
        "toolInvocations" => invocation.id.clone(),
        "executions" => format!("executions/{}", builds::uuid(number)),
        scope => format!("{scope}={}", filter_value(scope, invocation)),
    }
}

/// Gives the time of each page of a list that should lead to the action with this number.
async fn walk(client: &Client, list: &str, key: Option<&str>, number: usize) -> Result<Vec<Duration>> {
    let invocation = Invocation::new(invocation_of(number));
    let filter = key.map(|key| format!("{key}={}", filter_value(key, &invocation))).unwrap_or_default();
    let mut request = ListOperationsRequest { name: list.into(), filter, page_size: PAGE_SIZE, ..Default::default() };
    let (mut names, mut times) = (HashSet::new(), Vec::new());
    while times.len() < MOST_PAGES {
        let start = Instant::now();
        let page = client.list(request.clone()).await?;
        times.push(start.elapsed());
        ensure!(!page.operations.is_empty(), "a page is empty");
        for operation in page.operations {
            ensure!(names.insert(operation.name.trim_start_matches('/').to_owned()), "{} came twice", operation.name);
        }
        if page.next_page_token.is_empty() {
            let wanted = entry(list, number, &invocation);
            ensure!(names.contains(&wanted), "{wanted} is not listed");
            break;
        }
        request.page_token = page.next_page_token;
    }
    Ok(times)
}

/// The daemon must hold the first `count` actions.
pub async fn measure(client: &Client, count: usize, report: &mut Report) -> Result<()> {
    let mut slowest = Duration::ZERO;
    for (list, key) in LISTS {
        let name = format!("page of /{list}{}", key.map(|key| format!(" by {key}")).unwrap_or_default());
        let mut times = Vec::new();
        for number in (0..SAMPLES).map(|sample| sample * count / SAMPLES) {
            times.extend(walk(client, list, key, number).await.with_context(|| name.clone())?);
        }
        times.sort();
        report.figure(&name, ms(times[times.len() / 2]), "ms", Some(Target::AtMost(5.0)));
        slowest = slowest.max(times[times.len() - 1]);
    }
    report.figure("slowest page of all", ms(slowest), "ms", None);
    Ok(())
}
