//! One action: what it is, and how it went.

use super::blobs::{self, Entry};
use super::show::{self, Link, ROWS};
use super::{Page, Shown, Visit};
use crate::base::redaction::Redactor;
use crate::base::size::{KIB, Size};
use crate::cache::{ActionKey, Digest, DigestFunction, Instance};
use crate::history::Usage;
use crate::proto::longrunning::operation;
use crate::proto::{self, code_name, reapi};
use maud::{Markup, html};
use prost::Message;
use prost_types::Timestamp;
use std::time::Duration;
use tonic::Status;

const SHOWN_OUTPUT: u64 = 64 * KIB;
const SHOWN_ARGUMENTS: usize = 5000;

/// All that is known of one run.
#[derive(Default)]
struct Run {
    status: String,
    problem: String,
    target: String,
    mnemonic: String,
    invocation: String,
    result: Option<reapi::ActionResult>,
    writer: String,
}

fn outcome(result: &reapi::ActionResult) -> &'static str {
    if result.exit_code == 0 { "succeeded" } else { "failed" }
}

pub async fn execution(visit: &Visit, id: &str) -> Shown {
    let operation = match visit.api.executions.operation(id) {
        Some(operation) => operation,
        None => visit.api.history.operation(id.into()).await?,
    };
    let metadata =
        reapi::ExecuteOperationMetadata::decode(&operation.metadata.unwrap_or_default().value[..]).unwrap_or_default();
    let asker = visit.api.history.execution(id.into()).await?;
    let mut run = Run { status: "running".into(), ..Run::default() };
    if let Some(asker) = asker {
        (run.target, run.mnemonic, run.invocation) = (asker.work.target, asker.work.mnemonic, asker.invocation.id);
    }
    if let Some(operation::Result::Response(any)) = operation.result {
        let response = reapi::ExecuteResponse::decode(&any.value[..]).unwrap_or_default();
        let status = response.status.unwrap_or_default();
        run.status = match &response.result {
            Some(_) if response.cached_result => "cached",
            Some(result) if status.code == 0 => outcome(result),
            _ => "failed",
        }
        .into();
        run.problem =
            if status.code == 0 { String::new() } else { format!("{}: {}", code_name(status.code), status.message) };
        run.result = response.result;
    }
    let function = DigestFunction::from_wire(metadata.digest_function).ok().flatten();
    let digest = metadata.action_digest.and_then(|wire| Digest::from_wire(function, &wire).ok());
    Ok(page(visit, digest, run).await.live(!operation.done).into())
}

/// The parameters say what the link knew of it.
pub async fn cached(visit: &Visit, digest: &str) -> Shown {
    let [target, mnemonic, invocation] =
        ["target", "mnemonic", "invocation"].map(|name| visit.parameter(name).to_owned());
    let (mut run, instance) =
        (Run { target, mnemonic, invocation, ..Run::default() }, Instance::parse(visit.parameter("instance"))?);
    for digest in Digest::readings(digest)? {
        match visit
            .api
            .cache
            .local()
            .inspect(&ActionKey { instance: instance.clone(), hash: digest.hash, size: Some(digest.size) })
            .await
        {
            Err(error) if error.is_absent() => {}
            found => {
                let (result, origin) = found?;
                (run.status, run.writer, run.result) = (outcome(&result).into(), origin.writer, Some(result));
                run.invocation = if origin.invocation_id.is_empty() { run.invocation } else { origin.invocation_id };
                return Ok(page(visit, Some(digest), run).await.into());
            }
        }
    }
    let unknown = |_| {
        Status::not_found(format!(
            "neither the action {digest} nor its result is in the cache: they have been evicted, or were never uploaded"
        ))
    };
    let digest = blobs::stored(visit, digest).map_err(unknown)?;
    let problem = "It has no result in the cache: it failed, or its result was evicted or purged.".into();
    Ok(page(visit, Some(digest), Run { status: "no result".into(), problem, ..run }).await.into())
}

async fn message<M: Message + Default>(visit: &Visit, digest: Option<Digest>) -> Option<M> {
    proto::decode(visit.api.cache.local().read_message(&digest?).await.ok()?.0).ok()
}

async fn page(visit: &Visit, digest: Option<Digest>, run: Run) -> Page {
    let function = digest.map(|digest| digest.hash.function());
    let child = |wire: &Option<reapi::Digest>| Digest::from_wire(function, wire.as_ref()?).ok();
    let action: Option<reapi::Action> = message(visit, digest).await;
    let command: Option<reapi::Command> =
        message(visit, action.as_ref().and_then(|action| child(&action.command_digest))).await;
    let inputs = match action.as_ref().and_then(|action| child(&action.input_root_digest)) {
        Some(root) => blobs::entries(visit, root, "").await.ok().map(|entries| (root, entries)),
        None => None,
    };
    let mut streams = Vec::new();
    for (name, wire) in
        run.result.iter().flat_map(|it| [("Standard error", &it.stderr_digest), ("Standard output", &it.stdout_digest)])
    {
        if let Some(digest) = child(wire).filter(|digest| !digest.is_empty()) {
            streams.push((
                name,
                digest,
                blobs::tail(visit, visit.api.cache.local().sized(digest), SHOWN_OUTPUT).await.ok(),
            ));
        }
    }
    let title = Some(format!("{} {}", run.mnemonic, run.target).trim().to_owned())
        .filter(|it| !it.is_empty())
        .unwrap_or("Action".into());
    let content = html! {
        div.title { h1 { (title) } (show::badge(&run.status)) }
        p.byline {
            @if !run.invocation.is_empty() { a href=(Link::invocation(&run.invocation)) { "Invocation " (show::short(&run.invocation)) } }
            @if !run.writer.is_empty() { span { "Stored by " (run.writer) } }
            @if let Some(digest) = digest { span.mono { (digest) } }
        }
        @if !run.problem.is_empty() { p.notice { (run.problem) } }
        @if let Some(result) = &run.result { (usage(result)) }
        @for (name, digest, text) in streams {
            section.card {
                div.heading { h2 { (name) } @if text.is_some() { a href=(Link::digest("blobs", digest)) { "Download" } } }
                (text.unwrap_or_else(blobs::evicted))
            }
        }
        section.card {
            h2 { "Command" }
            @if let Some((action, command)) = action.as_ref().zip(command) { (describe(action, &command)) } @else { (blobs::evicted()) }
        }
        @if let Some(result) = &run.result { section.card { h2 { "Outputs" } (outputs(visit, function, result)) } }
        section.card {
            @if let Some((root, entries)) = &inputs {
                div.heading { h2 { "Inputs" } @if entries.len() as u64 > ROWS { a href=(Link::digest("trees", root)) { "All " (entries.len()) } } }
                (blobs::listing(visit, &entries[..entries.len().min(ROWS as usize)]))
            } @else {
                h2 { "Inputs" }
                p.faint { "They are not in the cache: they have been evicted, or the action ran on its client, which uploads none." }
            }
        }
    };
    Page::new(title, "builds", content)
}

fn describe(action: &reapi::Action, command: &reapi::Command) -> Markup {
    let mut redactor = Redactor::default();
    let variables = command
        .environment_variables
        .iter()
        .take(1000)
        .map(|it| format!("{}={}", it.name, redactor.value(&it.name, &it.value)));
    let variables = variables.collect::<Vec<_>>().join("\n");
    let properties = [&action.platform, &command.platform].into_iter().flatten().find(|it| !it.properties.is_empty());
    let properties = properties
        .iter()
        .flat_map(|it| &it.properties)
        .take(100)
        .map(|it| format!("{}={}", it.name, redactor.value(&it.name, &it.value)));
    let properties = properties.collect::<Vec<_>>().join("\n");
    let shown = &command.arguments[..command.arguments.len().min(SHOWN_ARGUMENTS)];
    let lines = |text: String| html! { @if !text.is_empty() { span.lines.mono { (text) } } };
    html! {
        pre.code tabindex="0" { (crate::base::text::shell_words(&redactor.arguments(shown))) @if shown.len() < command.arguments.len() { " …" } }
        (show::facts([
            ("Environment", lines(variables)),
            ("Platform", lines(properties)),
            ("Working directory", lines(command.working_directory.clone())),
            ("Timeout", html! { @if let Some(Ok(time)) = action.timeout.filter(|it| it.seconds >= 0).map(Duration::try_from) { (show::duration(time.as_secs_f64())) } }),
            ("Cacheable", html! { @if action.do_not_cache { "no" } }),
        ]))
    }
}

fn outputs(visit: &Visit, function: Option<DigestFunction>, result: &reapi::ActionResult) -> Markup {
    const MOST: usize = 500;
    let digest = |wire: &Option<reapi::Digest>| Digest::from_wire(function, wire.as_ref()?).ok();
    let folders = result.output_directories.iter().filter_map(|it| {
        let tree =
            digest(&it.tree_digest).map(|tree| (if tree.hash.is_native_tree() { "trees" } else { "outputs" }, tree));
        let (page, tree) = tree.or_else(|| Some(("trees", digest(&it.root_directory_digest)?)))?;
        Some((it.path.clone(), Entry::folder(visit, page, tree, &format!("{}/", it.path))))
    });
    let files = (result.output_files.iter()).filter_map(|it| {
        Some((it.path.clone(), Entry::File { digest: digest(&it.digest)?, is_executable: it.is_executable }))
    });
    let old_links = [&result.output_file_symlinks, &result.output_directory_symlinks].into_iter().flatten();
    let links = result.output_symlinks.iter().chain(old_links.filter(|_| result.output_symlinks.is_empty()));
    let entries: Vec<_> = files
        .chain(folders)
        .chain(links.map(|it| (it.path.clone(), Entry::Link(it.target.clone()))))
        .take(MOST + 1)
        .collect();
    html! {
        (blobs::listing(visit, &entries[..entries.len().min(MOST)]))
        @if entries.len() > MOST { p.faint { "These are the first " (MOST) "." } }
    }
}

fn usage(result: &reapi::ActionResult) -> Markup {
    let it = result.execution_metadata.clone().unwrap_or_default();
    let seconds = |time: Option<Timestamp>| time.map(|time| time.seconds as f64 + f64::from(time.nanos) / 1e9);
    let between = |start, end| Some(seconds(end)? - seconds(start)?).filter(|length| *length >= 0.0);
    let text = |value: Option<String>| html! { (value.unwrap_or_default()) };
    let phase = |start, end| text(between(start, end).map(show::duration));
    let Usage { posix, expenses, .. } = Usage::of(&it);
    let cpu = |time: Option<prost_types::Duration>| {
        text(time.map(|time| show::duration((time.seconds as f64 + f64::from(time.nanos) / 1e9).max(0.0))))
    };
    let costs: Vec<_> =
        expenses.iter().map(|it| format!("{} ({})", show::money(it.cost, &it.currency), it.category)).collect();
    let posix = posix.as_ref();
    html! {
        div.columns {
            section.card { h2 { "Timing" } (show::facts([
                ("Started", show::time_ms((seconds(it.worker_start_timestamp).unwrap_or(0.0) * 1e3) as i64)),
                ("Queued", phase(it.queued_timestamp, it.worker_start_timestamp)),
                ("Fetching inputs", phase(it.input_fetch_start_timestamp, it.input_fetch_completed_timestamp)),
                ("Running", phase(it.execution_start_timestamp, it.execution_completed_timestamp)),
                ("Storing outputs", phase(it.output_upload_start_timestamp, it.output_upload_completed_timestamp)),
                ("In all", phase(it.worker_start_timestamp, it.worker_completed_timestamp)),
            ])) }
            section.card { h2 { "Resources" } (show::facts([
                ("Exit code", html! { (result.exit_code) }),
                ("Signal", text(posix.map(|it| it.termination_signal.clone()))),
                ("Worker", html! { (it.worker) }),
                ("User CPU", cpu(posix.and_then(|it| it.user_time))),
                ("System CPU", cpu(posix.and_then(|it| it.system_time))),
                ("Peak memory", text(posix.map(|it| Size(it.maximum_resident_set_size.max(0) as u64).to_string()))),
                ("Cost", html! { (costs.join(", ")) }),
            ])) }
        }
    }
}
