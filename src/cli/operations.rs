//! `ls` and `get`.

use super::client::Target;
use super::{print, print_json};
use crate::base::text::printable;
use crate::proto::longrunning::{
    CancelOperationRequest, GetOperationRequest, ListOperationsRequest, Operation, operation,
    operations_client::OperationsClient,
};
use crate::proto::resourceusage::{MonetaryResourceUsage, PosixResourceUsage};
use crate::proto::{self, reapi};
use anyhow::Result;
use prost::Message;
use serde_json::{Value, json};
use tonic::metadata::BinaryMetadataValue;

#[derive(clap::Args)]
pub struct ListArguments {
    /// executions, toolInvocations, correlatedInvocations, or an index scope such as username [default: the list that
    /// the filter suits, else the names of all lists]
    name: Option<String>,
    /// KEY=VALUE: username=ada, correlatedInvocationsId=UUID, toolInvocationId=ID or status=queued
    #[arg(long)]
    filter: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct GetArguments {
    /// [INSTANCE/]executions/ID, or the ID alone
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    target: Target,
}

pub async fn list(ListArguments { name, filter, target }: ListArguments) -> Result<()> {
    let (filter, prefix) = (filter.unwrap_or_default(), target.instance().prefix());
    let suited = match filter.split('=').next().unwrap_or_default() {
        "" => "",
        "toolInvocationId" | "status" => "executions",
        "correlatedInvocationId" | "correlatedInvocationsId" => "toolInvocations",
        _ => "correlatedInvocations",
    };
    let name = name.unwrap_or(suited.into());
    let name = if name.starts_with(&prefix) { name } else { prefix + &name };
    let mut client = OperationsClient::new(target.connect().await?);
    let (mut request, mut all) =
        (ListOperationsRequest { name, filter, page_size: 100, ..Default::default() }, Vec::new());
    loop {
        let page = client.list_operations(request.clone()).await?.into_inner();
        if target.json {
            all.extend(page.operations.iter().map(|operation| json!({ "name": operation.name })));
        } else {
            page.operations.iter().try_for_each(|operation| print(&printable(&operation.name)))?;
        }
        if page.next_page_token.is_empty() {
            return if target.json { print_json(&all) } else { Ok(()) };
        }
        request.page_token = page.next_page_token;
    }
}

pub async fn cancel(GetArguments { names, target }: GetArguments) -> Result<()> {
    let (mut client, mut failures) = (OperationsClient::new(target.connect().await?), Vec::new());
    let tool_details = Some(reapi::ToolDetails { tool_name: "buildyard".into(), ..Default::default() });
    let metadata = reapi::RequestMetadata { tool_details, ..Default::default() }.encode_to_vec();
    for name in names {
        let mut request = tonic::Request::new(CancelOperationRequest { name });
        request.metadata_mut().insert_bin(proto::REQUEST_METADATA_HEADER, BinaryMetadataValue::from_bytes(&metadata));
        let outcome = client.cancel_operation(request).await;
        failures.extend(outcome.err().map(|status| status.message().to_owned()));
    }
    anyhow::ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

/// A name that is not found fails the command, but only after the others are shown.
pub async fn get(GetArguments { names, target }: GetArguments) -> Result<()> {
    let mut client = OperationsClient::new(target.connect().await?).max_decoding_message_size(usize::MAX);
    let (mut found, mut failures) = (Vec::new(), Vec::new());
    for name in names {
        match client.get_operation(GetOperationRequest { name }).await {
            Ok(operation) => found.push(describe(operation.into_inner())?),
            Err(status) => failures.push(status.message().to_owned()),
        }
    }
    if target.json {
        print_json(&found)?;
    } else if !found.is_empty() {
        print(&found.iter().map(|description| outline(description, 0)).collect::<Vec<_>>().join("\n"))?;
    }
    anyhow::ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

fn describe(operation: Operation) -> Result<Value> {
    let metadata = reapi::ExecuteOperationMetadata::decode(&operation.metadata.unwrap_or_default().value[..])?;
    let response = match &operation.result {
        Some(operation::Result::Response(any)) => reapi::ExecuteResponse::decode(&any.value[..])?,
        _ => Default::default(),
    };
    let digest = |digest: &Option<reapi::Digest>| digest.as_ref().map(|it| format!("{}/{}", it.hash, it.size_bytes));
    let time =
        |time: Option<prost_types::Timestamp>| time.and_then(|time| time.try_normalize().ok()).map(|it| it.to_string());
    let seconds =
        |time: Option<prost_types::Duration>| time.map(|time| time.seconds as f64 + f64::from(time.nanos) / 1e9);
    let stage = metadata.stage().as_str_name();
    let (run, status) = (metadata.partial_execution_metadata.unwrap_or_default(), response.status.unwrap_or_default());
    let request: reapi::RequestMetadata = auxiliary(&run, proto::REQUEST_METADATA);
    let posix: PosixResourceUsage = auxiliary(&run, proto::POSIX_USAGE);
    let monetary: MonetaryResourceUsage = auxiliary(&run, proto::MONETARY_USAGE);
    let result = response.result.clone().unwrap_or_default();
    let files = result.output_files.iter().map(|file| (file.path.clone(), json!(digest(&file.digest))));
    let trees = result.output_directories.iter().map(|it| (format!("{}/", it.path), json!(digest(&it.tree_digest))));
    let expenses =
        monetary.expenses.into_iter().map(|(name, it)| (name, json!({ "currency": it.currency, "cost": it.cost })));
    Ok(json!({
        "name": operation.name,
        "done": operation.done,
        "stage": stage,
        "action": digest(&metadata.action_digest),
        "target": request.target_id,
        "mnemonic": request.action_mnemonic,
        "invocation_id": request.tool_invocation_id,
        "correlated_invocations_id": request.correlated_invocations_id,
        "worker": run.worker,
        "status": proto::code_name(status.code),
        "error": status.message,
        "message": response.message,
        "exit_code": response.result.map(|result| result.exit_code),
        "cached": response.cached_result,
        "times": {
            "queued": time(run.queued_timestamp),
            "worker_start": time(run.worker_start_timestamp),
            "input_fetch_start": time(run.input_fetch_start_timestamp),
            "input_fetch_completed": time(run.input_fetch_completed_timestamp),
            "execution_start": time(run.execution_start_timestamp),
            "execution_completed": time(run.execution_completed_timestamp),
            "output_upload_start": time(run.output_upload_start_timestamp),
            "output_upload_completed": time(run.output_upload_completed_timestamp),
            "worker_completed": time(run.worker_completed_timestamp),
        },
        "user_seconds": seconds(posix.user_time),
        "system_seconds": seconds(posix.system_time),
        "peak_memory_bytes": Some(posix.maximum_resident_set_size).filter(|&bytes| bytes > 0),
        "expenses": expenses.collect::<Value>(),
        "stdout": digest(&result.stdout_digest),
        "stderr": digest(&result.stderr_digest),
        "outputs": files.chain(trees).collect::<Value>(),
    }))
}

fn auxiliary<M: Message + Default>(run: &reapi::ExecutedActionMetadata, name: &str) -> M {
    let found = run.auxiliary_metadata.iter().find(|any| proto::type_name(&any.type_url) == name);
    found.and_then(|any| M::decode(&any.value[..]).ok()).unwrap_or_default()
}

/// An object as indented lines, without what is empty.
pub fn outline(object: &Value, indent: usize) -> String {
    let line = |(name, value): (&String, &Value)| {
        let text = match value {
            Value::Null => String::new(),
            Value::String(text) if text.is_empty() => String::new(),
            Value::String(text) => format!(" {}\n", printable(text)),
            Value::Object(_) => Some(outline(value, indent + 2))
                .filter(|it| !it.is_empty())
                .map_or(String::new(), |it| format!("\n{it}")),
            other => format!(" {other}\n"),
        };
        if text.is_empty() { text } else { format!("{:indent$}{}:{text}", "", printable(name)) }
    };
    object.as_object().into_iter().flatten().map(line).collect()
}
