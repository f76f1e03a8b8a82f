use super::framing::{self, Call, Reply};
use crate::access::Need;
use crate::api::Api;
use crate::cache::{AVERAGE_CHUNK, DigestFunction, Instance, MAX_BATCH};
use crate::execution::NODE_PROPERTIES;
use crate::proto::reapi::*;
use crate::proto::semver::SemVer;
use std::sync::Arc;

pub async fn get(api: Arc<Api>, mut call: Call) -> Reply {
    let request: GetCapabilitiesRequest = call.only_message().await?;
    call.recorder(&api, Instance::parse(&request.instance_name)?.as_str());
    let version = |minor| Some(SemVer { major: 2, minor, ..Default::default() });
    let any_priority = priority_capabilities::PriorityRange { min_priority: i32::MIN, max_priority: i32::MAX };
    let (may, functions) = (call.caller.permissions, DigestFunction::ALL.map(|function| function as i32));
    let zstd = vec![compressor::Value::Zstd as i32];
    framing::reply(&ServerCapabilities {
        cache_capabilities: Some(CacheCapabilities {
            digest_functions: functions.into(),
            action_cache_update_capabilities: Some(ActionCacheUpdateCapabilities {
                update_enabled: may.meet(Need::Write),
            }),
            // Priorities are ignored, but Bazel stops if its own is outside the range.
            cache_priority_capabilities: Some(PriorityCapabilities { priorities: vec![any_priority] }),
            max_batch_total_size_bytes: MAX_BATCH as i64,
            symlink_absolute_path_strategy: symlink_absolute_path_strategy::Value::Allowed as i32,
            supported_compressors: zstd.clone(),
            supported_batch_update_compressors: zstd,
            max_cas_blob_size_bytes: api.cache.local().largest_blob() as i64,
            split_blob_support: true,
            splice_blob_support: true,
            fast_cdc_2020_params: Some(FastCdc2020Params { avg_chunk_size_bytes: AVERAGE_CHUNK.into(), seed: 0 }),
        }),
        execution_capabilities: Some(ExecutionCapabilities {
            digest_function: functions[0],
            // Even without a sandbox: a worker may attach, and a refusal can give its reason.
            exec_enabled: may.meet(Need::Execute),
            execution_priority_capabilities: Some(PriorityCapabilities { priorities: vec![any_priority] }),
            supported_node_properties: NODE_PROPERTIES.map(String::from).into(),
            digest_functions: functions.into(),
        }),
        deprecated_api_version: version(0),
        // Bazel 7 refuses a server whose lowest version is any later.
        low_api_version: version(0),
        high_api_version: version(12),
    })
}
