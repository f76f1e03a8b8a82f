//! The one table of all RPCs, with the permission that each needs and its handler.

use super::route::Route;
use super::standard::StandardService;
use super::{
    action_cache, admin, assets, build_events, bytestream, capabilities, cas, execution, history, just_serve,
    partitions, queue, results,
};
use crate::access::Need;
use crate::proto::methods;
use std::sync::LazyLock;
use tonic::Code;

/// All routes. They are searched in order, so the busiest come first.
pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let groups = [
        cache_routes(),
        execution_routes(),
        history_routes(),
        queue_routes(),
        partition_routes(),
        justbuild_routes(),
        daemon_routes(),
    ];
    groups.into_iter().flatten().collect()
});

/// The route for a request's path, which has the form `/SERVICE/METHOD`.
pub fn find(path: &str) -> Option<&'static Route> {
    let (service, method) = path.trim_start_matches('/').split_once('/')?;
    ROUTES.iter().find(|route| route.method == method && route.service == service)
}

fn cache_routes() -> Vec<Route> {
    use methods::{action_cache::*, byte_stream::*, capabilities::*, content_addressable_storage::*};
    use methods::{fetch::*, push::*, results::*};
    vec![
        Route::unary(GetActionResult, Need::Read, action_cache::get),
        Route::unary(UpdateActionResult, Need::Write, action_cache::update),
        Route::server_streaming(Read, Need::ReadBlobs, bytestream::read),
        Route::client_streaming(Write, Need::WriteBlobs, bytestream::write),
        Route::unary(QueryWriteStatus, Need::WriteBlobs, bytestream::query_write_status),
        Route::unary(FindMissingBlobs, Need::ReadBlobs, cas::find_missing),
        Route::unary(BatchUpdateBlobs, Need::WriteBlobs, cas::batch_update).with_oversized_code(Code::InvalidArgument),
        Route::unary(BatchReadBlobs, Need::ReadBlobs, cas::batch_read).with_oversized_code(Code::InvalidArgument),
        Route::server_streaming(GetTree, Need::ReadBlobs, cas::get_tree),
        Route::unary(SplitBlob, Need::ReadBlobs, cas::split),
        Route::unary(SpliceBlob, Need::WriteBlobs, cas::splice),
        Route::unary(GetCapabilities, Need::ReadBlobs, capabilities::get),
        Route::unary(FetchBlob, Need::Read, assets::fetch_blob),
        Route::unary(FetchDirectory, Need::Read, assets::fetch_directory),
        Route::unary(PushBlob, Need::Write, assets::push_blob),
        Route::unary(PushDirectory, Need::Write, assets::push_directory),
        Route::unary(GetOrigin, Need::Read, results::get_origin),
        Route::unary(Purge, Need::Write, results::purge),
    ]
}

fn execution_routes() -> Vec<Route> {
    use methods::{bots::*, execution::*, operations::*};
    vec![
        Route::server_streaming(Execute, Need::Execute, execution::execute),
        Route::server_streaming(WaitExecution, Need::Read, execution::wait),
        Route::unary(CreateBotSession, Need::Work, execution::create_bot_session),
        Route::unary(UpdateBotSession, Need::Work, execution::update_bot_session),
        Route::unary(ListOperations, Need::Read, history::list_operations),
        Route::unary(GetOperation, Need::Read, execution::get_operation),
        Route::unary(CancelOperation, Need::Execute, execution::cancel_operation),
    ]
}

fn history_routes() -> Vec<Route> {
    use methods::{completed_action_logger::*, history::*, publish_build_event::*};
    vec![
        Route::bidi_streaming(LogCompletedActions, Need::Write, history::log_completed_actions),
        Route::unary(PublishLifecycleEvent, Need::Read, build_events::lifecycle),
        Route::bidi_streaming(PublishBuildToolEventStream, Need::Read, build_events::stream),
        Route::unary(GetCosts, Need::Read, history::get_costs),
        Route::unary(Query, Need::Read, history::query),
        Route::server_streaming(ListLookups, Need::Read, history::list_lookups),
        Route::server_streaming(ExplainMisses, Need::Read, history::explain_misses),
    ]
}

fn queue_routes() -> Vec<Route> {
    use methods::queue::*;
    vec![
        Route::unary(Put, Need::BucketRole, queue::put),
        Route::unary(PutBatch, Need::BucketRole, queue::put_batch),
        Route::unary(Get, Need::BucketRole, queue::get),
        Route::unary(Search, Need::BucketRole, queue::search),
        Route::unary(Cancel, Need::BucketRole, queue::cancel),
        Route::unary(CancelBatch, Need::BucketRole, queue::cancel_batch),
        Route::unary(Peek, Need::BucketRole, queue::peek),
        Route::unary(Lease, Need::BucketRole, queue::lease),
        Route::unary(Start, Need::BucketRole, queue::start),
        Route::unary(Heartbeat, Need::BucketRole, queue::heartbeat),
        Route::unary(HeartbeatBatch, Need::BucketRole, queue::heartbeat_batch),
        Route::unary(Succeed, Need::BucketRole, queue::succeed),
        Route::unary(Fail, Need::BucketRole, queue::fail),
        Route::unary(Retry, Need::BucketRole, queue::retry),
        Route::unary(Reset, Need::BucketRole, queue::reset),
        Route::unary(Pause, Need::BucketRole, queue::pause),
        Route::unary(GetBucket, Need::BucketRole, queue::get_bucket),
        Route::unary(DeleteManyBuilds, Need::BucketRole, queue::delete_many_builds),
        Route::unary(Take, Need::BucketRole, queue::take),
        Route::server_streaming(Watch, Need::BucketRole, queue::watch),
    ]
}

fn partition_routes() -> Vec<Route> {
    use methods::build_event_log::*;
    vec![
        Route::unary(AppendEvents, Need::Write, partitions::append).with_recursive_request(),
        Route::unary(GetBuildRequestEvents, Need::Read, partitions::request_events),
        Route::unary(GetPartitionEvents, Need::Read, partitions::partition_events),
        Route::unary(GetJobRunEvents, Need::Read, partitions::job_run_events),
        Route::unary(GetEventsInRange, Need::Read, partitions::events_in_range),
        Route::unary(ExecuteQuery, Need::Read, history::query),
        Route::server_streaming(FollowEvents, Need::Read, partitions::follow),
        Route::unary(GetCatalog, Need::Read, partitions::get_catalog),
        Route::unary(GetBuildRequest, Need::Read, partitions::get_build_request),
        Route::unary(Claim, Need::Write, partitions::claim),
        Route::unary(Renew, Need::Write, partitions::renew),
        Route::unary(Release, Need::Write, partitions::release),
        Route::unary(ListClaims, Need::Read, partitions::list_claims),
    ]
}

fn justbuild_routes() -> Vec<Route> {
    use methods::{configuration::*, source_tree::*, target::*};
    vec![
        Route::unary(ServeCommitTree, Need::WriteBlobs, just_serve::commit_tree),
        Route::unary(ServeArchiveTree, Need::WriteBlobs, just_serve::archive_tree),
        Route::unary(ServeDistdirTree, Need::WriteBlobs, just_serve::distdir_tree),
        Route::unary(ServeContent, Need::WriteBlobs, just_serve::content),
        Route::unary(ServeTree, Need::WriteBlobs, just_serve::tree),
        Route::unary(CheckRootTree, Need::WriteBlobs, just_serve::check_root_tree),
        Route::unary(GetRemoteTree, Need::WriteBlobs, just_serve::get_remote_tree),
        Route::unary(ComputeTreeStructure, Need::WriteBlobs, just_serve::tree_structure),
        Route::unary(ServeTarget, Need::Read, just_serve::target),
        Route::unary(ServeTargetVariables, Need::Read, just_serve::variables),
        Route::unary(ServeTargetDescription, Need::WriteBlobs, just_serve::description),
        Route::unary(RemoteExecutionEndpoint, Need::Read, just_serve::execution_endpoint),
        Route::unary(Compatibility, Need::Read, just_serve::compatibility),
    ]
}

fn daemon_routes() -> Vec<Route> {
    use methods::{admin::*, daemon::*};
    vec![
        Route::unary(CreateToken, Need::Admin, admin::create_token),
        Route::unary(ListTokens, Need::Admin, admin::list_tokens),
        Route::unary(RevokeToken, Need::Admin, admin::revoke_token),
        Route::server_streaming(Backup, Need::Admin, admin::backup),
        Route::unary(GetStatus, Need::Read, admin::get_status),
        Route::standard(StandardService::Health, "Check", Need::Nothing),
        Route::standard(StandardService::Health, "Watch", Need::Nothing),
        Route::standard(StandardService::Reflection, "ServerReflectionInfo", Need::ReadBlobs),
        Route::standard(StandardService::ReflectionAlpha, "ServerReflectionInfo", Need::ReadBlobs),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::DESCRIPTORS;
    use prost::Message;
    use prost_types::FileDescriptorSet;

    #[test]
    fn every_rpc_of_the_proto_files_has_exactly_one_route() {
        let files = FileDescriptorSet::decode(DESCRIPTORS).unwrap().file;
        let mut rpc_count = 0;
        for file in &files {
            for service in &file.service {
                let service_name = format!("{}.{}", file.package(), service.name());
                for method in &service.method {
                    let routes = ROUTES.iter().filter(|route| route.service == service_name);
                    let route_count = routes.filter(|route| route.method == method.name()).count();
                    assert_eq!(route_count, 1, "the number of routes for {service_name}/{}", method.name());
                    rpc_count += 1;
                }
            }
        }
        let own_routes = ROUTES.iter().filter(|route| !route.service.starts_with("grpc."));
        assert_eq!(own_routes.count(), rpc_count);
    }
}
