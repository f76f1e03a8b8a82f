//! `ls`, `get` and `cancel`: the clients of `google.longrunning.Operations`.

use super::client::ClientFlags;
use super::output::{outline, print, print_json};
use crate::base::text::printable;
use crate::proto::longrunning::{
    CancelOperationRequest, GetOperationRequest, ListOperationsRequest, Operation, operation,
    operations_client::OperationsClient,
};
use crate::proto::resourceusage::{MonetaryResourceUsage, PosixResourceUsage};
use crate::proto::{self, reapi};
use anyhow::{Result, ensure};
use prost::Message;
use serde_json::{Map, Value, json};
use tonic::metadata::BinaryMetadataValue;

const PAGE_SIZE: i32 = 100;

#[derive(clap::Args)]
pub struct ListArguments {
    /// executions, toolInvocations, correlatedInvocations, or an index scope such as username [default: the list that
    /// the filter suits, else the names of all lists]
    name: Option<String>,
    /// KEY=VALUE: username=ada, correlatedInvocationsId=UUID, toolInvocationId=ID or status=queued
    #[arg(long)]
    filter: Option<String>,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct GetArguments {
    /// [INSTANCE/]executions/ID, or the ID alone
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    client_flags: ClientFlags,
}

/// The name of the list that `filter` can be applied to. Without a filter it is that of the list of all lists.
fn list_for_filter(filter: &str) -> &'static str {
    match filter.split('=').next().unwrap_or_default() {
        "" => "",
        "toolInvocationId" | "status" => "executions",
        "correlatedInvocationId" | "correlatedInvocationsId" => "toolInvocations",
        _ => "correlatedInvocations",
    }
}

pub async fn list(ListArguments { name, filter, client_flags }: ListArguments) -> Result<()> {
    let filter = filter.unwrap_or_default();
    let name = name.unwrap_or(list_for_filter(&filter).into());
    let prefix = client_flags.instance().prefix();
    let name = if name.starts_with(&prefix) { name } else { prefix + &name };
    let mut client = OperationsClient::new(client_flags.connect().await?);
    let mut request = ListOperationsRequest { name, filter, page_size: PAGE_SIZE, ..Default::default() };
    let mut json_entries = Vec::new();
    loop {
        let page = client.list_operations(request.clone()).await?.into_inner();
        for operation in page.operations {
            if client_flags.json {
                json_entries.push(json!({ "name": operation.name }));
            } else {
                print(&printable(&operation.name))?;
            }
        }
        if page.next_page_token.is_empty() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    if client_flags.json {
        print_json(&json_entries)?;
    }
    Ok(())
}

/// Cancels each execution. One that cannot be cancelled fails the command, but only after the others were tried.
pub async fn cancel(GetArguments { names, client_flags }: GetArguments) -> Result<()> {
    let mut client = OperationsClient::new(client_flags.connect().await?);
    let tool_details = Some(reapi::ToolDetails { tool_name: "buildyard".into(), ..Default::default() });
    let metadata = reapi::RequestMetadata { tool_details, ..Default::default() }.encode_to_vec();
    let mut failures = Vec::new();
    for name in names {
        let mut request = tonic::Request::new(CancelOperationRequest { name });
        request.metadata_mut().insert_bin(proto::REQUEST_METADATA_HEADER, BinaryMetadataValue::from_bytes(&metadata));
        if let Err(status) = client.cancel_operation(request).await {
            failures.push(status.message().to_owned());
        }
    }
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

/// Shows each execution. A name that is not found fails the command, but only after the others are shown.
pub async fn get(GetArguments { names, client_flags }: GetArguments) -> Result<()> {
    let mut client = OperationsClient::new(client_flags.connect().await?).max_decoding_message_size(usize::MAX);
    let mut descriptions = Vec::new();
    let mut failures = Vec::new();
    for name in names {
        match client.get_operation(GetOperationRequest { name }).await {
            Ok(operation) => descriptions.push(describe(operation.into_inner())?),
            Err(status) => failures.push(status.message().to_owned()),
        }
    }
    if client_flags.json {
        print_json(&descriptions)?;
    } else if !descriptions.is_empty() {
        print(&descriptions.iter().map(outline).collect::<Vec<_>>().join("\n"))?;
    }
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

/// The fields that `get` shows of an execution.
fn describe(operation: Operation) -> Result<Value> {
    let metadata = reapi::ExecuteOperationMetadata::decode(&operation.metadata.unwrap_or_default().value[..])?;
    let response = match &operation.result {
        Some(operation::Result::Response(any)) => reapi::ExecuteResponse::decode(&any.value[..])?,
        _ => Default::default(),
    };
    let stage = metadata.stage().as_str_name();
    let run = metadata.partial_execution_metadata.unwrap_or_default();
    let request: reapi::RequestMetadata = auxiliary(&run, proto::REQUEST_METADATA);
    let posix: PosixResourceUsage = auxiliary(&run, proto::POSIX_USAGE);
    let status = response.status.unwrap_or_default();
    let exit_code = response.result.as_ref().map(|result| result.exit_code);
    let result = response.result.unwrap_or_default();
    Ok(json!({
        "name": operation.name,
        "done": operation.done,
        "stage": stage,
        "action": digest_text(&metadata.action_digest),
        "target": request.target_id,
        "mnemonic": request.action_mnemonic,
        "invocation_id": request.tool_invocation_id,
        "correlated_invocations_id": request.correlated_invocations_id,
        "worker": run.worker,
        "status": proto::code_name(status.code),
        "error": status.message,
        "message": response.message,
        "exit_code": exit_code,
        "cached": response.cached_result,
        "times": times(&run),
        "user_seconds": posix.user_time.map(seconds),
        "system_seconds": posix.system_time.map(seconds),
        "peak_memory_bytes": Some(posix.maximum_resident_set_size).filter(|&bytes| bytes > 0),
        "expenses": expenses(auxiliary(&run, proto::MONETARY_USAGE)),
        "stdout": digest_text(&result.stdout_digest),
        "stderr": digest_text(&result.stderr_digest),
        "outputs": outputs(&result),
    }))
}

/// The auxiliary metadata of the type `name`. It is empty if it is missing or cannot be decoded.
fn auxiliary<M: Message + Default>(run: &reapi::ExecutedActionMetadata, name: &str) -> M {
    let found = run.auxiliary_metadata.iter().find(|any| proto::type_name(&any.type_url) == name);
    found.and_then(|any| M::decode(&any.value[..]).ok()).unwrap_or_default()
}

fn digest_text(digest: &Option<reapi::Digest>) -> Option<String> {
    digest.as_ref().map(|digest| format!("{}/{}", digest.hash, digest.size_bytes))
}

fn seconds(duration: prost_types::Duration) -> f64 {
    duration.seconds as f64 + f64::from(duration.nanos) / 1e9
}

fn times(run: &reapi::ExecutedActionMetadata) -> Value {
    let text = |time: Option<prost_types::Timestamp>| Some(time?.try_normalize().ok()?.to_string());
    json!({
        "queued": text(run.queued_timestamp),
        "worker_start": text(run.worker_start_timestamp),
        "input_fetch_start": text(run.input_fetch_start_timestamp),
        "input_fetch_completed": text(run.input_fetch_completed_timestamp),
        "execution_start": text(run.execution_start_timestamp),
        "execution_completed": text(run.execution_completed_timestamp),
        "output_upload_start": text(run.output_upload_start_timestamp),
        "output_upload_completed": text(run.output_upload_completed_timestamp),
        "worker_completed": text(run.worker_completed_timestamp),
    })
}

fn expenses(usage: MonetaryResourceUsage) -> Map<String, Value> {
    let mut expenses = Map::new();
    for (category, expense) in usage.expenses {
        expenses.insert(category, json!({ "currency": expense.currency, "cost": expense.cost }));
    }
    expenses
}

/// The digest of each output by its path. A directory's path ends in a slash.
fn outputs(result: &reapi::ActionResult) -> Map<String, Value> {
    let mut outputs = Map::new();
    for file in &result.output_files {
        outputs.insert(file.path.clone(), json!(digest_text(&file.digest)));
    }
    for directory in &result.output_directories {
        outputs.insert(format!("{}/", directory.path), json!(digest_text(&directory.tree_digest)));
    }
    outputs
}
