//! The Capabilities service, which tells a client what this server offers to it.

use super::call::Call;
use crate::access::{Caller, Need};
use crate::api::Api;
use crate::cache::{AVERAGE_CHUNK, DigestFunction, Instance, MAX_BATCH};
use crate::execution::NODE_PROPERTIES;
use crate::proto::reapi::priority_capabilities::PriorityRange;
use crate::proto::reapi::*;
use crate::proto::semver::SemVer;
use std::sync::Arc;
use tonic::Status;

pub async fn get(api: Arc<Api>, call: Call, request: GetCapabilitiesRequest) -> Result<ServerCapabilities, Status> {
    let instance = Instance::parse(&request.instance_name)?;
    call.record_invocation(&api, instance.as_str());
    let version = |minor| Some(SemVer { major: 2, minor, ..Default::default() });
    Ok(ServerCapabilities {
        cache_capabilities: Some(cache_capabilities(&api, &call.caller)),
        execution_capabilities: Some(execution_capabilities(&call.caller)),
        deprecated_api_version: version(0),
        // Bazel 7 refuses a server whose lowest version is any later.
        low_api_version: version(0),
        high_api_version: version(12),
    })
}

fn cache_capabilities(api: &Api, caller: &Caller) -> CacheCapabilities {
    let update_enabled = caller.permissions.meet(Need::Write);
    CacheCapabilities {
        digest_functions: digest_functions(),
        action_cache_update_capabilities: Some(ActionCacheUpdateCapabilities { update_enabled }),
        // The cache ignores priorities, but Bazel stops if its own is outside the range.
        cache_priority_capabilities: Some(any_priority()),
        max_batch_total_size_bytes: MAX_BATCH as i64,
        symlink_absolute_path_strategy: symlink_absolute_path_strategy::Value::Allowed as i32,
        supported_compressors: vec![compressor::Value::Zstd as i32],
        supported_batch_update_compressors: vec![compressor::Value::Zstd as i32],
        max_cas_blob_size_bytes: api.cache.local().largest_blob() as i64,
        split_blob_support: true,
        splice_blob_support: true,
        fast_cdc_2020_params: Some(FastCdc2020Params { avg_chunk_size_bytes: AVERAGE_CHUNK.into(), seed: 0 }),
    }
}

fn execution_capabilities(caller: &Caller) -> ExecutionCapabilities {
    ExecutionCapabilities {
        digest_function: DigestFunction::ALL[0] as i32,
        // Execution is offered even without a sandbox: a worker may attach, and a refusal can give its reason.
        exec_enabled: caller.permissions.meet(Need::Execute),
        execution_priority_capabilities: Some(any_priority()),
        supported_node_properties: NODE_PROPERTIES.map(String::from).into(),
        digest_functions: digest_functions(),
    }
}

fn digest_functions() -> Vec<i32> {
    DigestFunction::ALL.map(|function| function as i32).into()
}

fn any_priority() -> PriorityCapabilities {
    PriorityCapabilities { priorities: vec![PriorityRange { min_priority: i32::MIN, max_priority: i32::MAX }] }
}
