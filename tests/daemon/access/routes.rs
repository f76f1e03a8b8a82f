//! Every route with every kind of caller.

use super::fixtures::*;
use crate::partitions::fixtures::{Log, available};
use std::collections::{BTreeMap, BTreeSet};

/// The permissions of which any will do, besides `admin`. A refusal names the first.
type Rule = &'static [&'static str];

const OPEN: Rule = &[];
const READ_BLOBS: Rule = &["read", "write", "execute", "work"];
const WRITE_BLOBS: Rule = &["write", "execute", "work"];
const READ: Rule = &["read", "write", "execute"];
const WRITE: Rule = &["write"];
const EXECUTE: Rule = &["execute"];
const WORK: Rule = &["work"];
const ADMIN: Rule = &["admin"];
/// Only a wrong token is turned away. The queue's own tests cover the roles.
const BUCKET: Rule = &["a role in the bucket"];

const GRPC: &[(&str, &str, Rule)] = &[
    ("ActionCache", "GetActionResult", READ),
    ("ActionCache", "UpdateActionResult", WRITE),
    ("Admin", "CreateToken ListTokens RevokeToken Backup", ADMIN),
    ("Bots", "CreateBotSession UpdateBotSession", WORK),
    ("BuildEventLog", "GetBuildRequestEvents GetPartitionEvents GetJobRunEvents GetEventsInRange", READ),
    ("BuildEventLog", "ExecuteQuery FollowEvents GetCatalog GetBuildRequest ListClaims", READ),
    ("BuildEventLog", "AppendEvents Claim Renew Release", WRITE),
    ("ByteStream", "Read", READ_BLOBS),
    ("ByteStream", "Write QueryWriteStatus", WRITE_BLOBS),
    ("Capabilities", "GetCapabilities", READ_BLOBS),
    ("CompletedActionLogger", "LogCompletedActions", WRITE),
    ("Configuration", "RemoteExecutionEndpoint Compatibility", READ),
    ("ContentAddressableStorage", "FindMissingBlobs BatchReadBlobs GetTree SplitBlob", READ_BLOBS),
    ("ContentAddressableStorage", "BatchUpdateBlobs SpliceBlob", WRITE_BLOBS),
    ("Daemon", "GetStatus", READ),
    ("Execution", "Execute", EXECUTE),
    ("Execution", "WaitExecution", READ),
    ("Fetch", "FetchBlob FetchDirectory", READ),
    ("Health", "Check Watch", OPEN),
    ("History", "GetCosts Query ListLookups ExplainMisses", READ),
    ("Operations", "ListOperations GetOperation", READ),
    ("Operations", "CancelOperation", EXECUTE),
    ("Push", "PushBlob PushDirectory", WRITE),
    ("PublishBuildEvent", "PublishLifecycleEvent PublishBuildToolEventStream", READ),
    ("Queue", "Put PutBatch Get Search Cancel CancelBatch Retry Watch Pause GetBucket DeleteManyBuilds", BUCKET),
    ("Queue", "Peek Lease Take Start Heartbeat HeartbeatBatch Succeed Fail Reset", BUCKET),
    ("Results", "GetOrigin", READ),
    ("Results", "Purge", WRITE),
    ("ServerReflection", "ServerReflectionInfo", READ_BLOBS),
    ("SourceTree", "ServeCommitTree ServeArchiveTree ServeDistdirTree ServeContent ServeTree", WRITE_BLOBS),
    ("SourceTree", "CheckRootTree GetRemoteTree ComputeTreeStructure", WRITE_BLOBS),
    ("Target", "ServeTarget ServeTargetVariables", READ),
    ("Target", "ServeTargetDescription", WRITE_BLOBS),
];

/// HASH is that of the empty body, which is also an ActionResult.
const HTTP: &[(&str, &str, Rule)] = &[
    ("/ /invocations/ /invocations/id /invocations/id/log.txt /ui/ /ui/builds /ui/unknown", "GET HEAD", READ),
    ("/ui/executions/id /ui/actions/HASH/0 /ui/trees/HASH/0 /ui/outputs/HASH/0 /ui/text/HASH/0", "GET HEAD", READ),
    ("/ui/blobs/HASH/0 /ui/trends /ui/queue /ui/queue/16 /ui/system /ui/sql /ui/setup", "GET HEAD", READ),
    ("/ui/partitions /ui/partitions/events?partition=day1 /ui/partitions/requests/id", "GET HEAD", READ),
    // builds::signing_in has the forms.
    ("/ui/style.css /ui/live.js /ui/icon.svg", "GET HEAD", OPEN),
    ("/metrics", "GET HEAD", READ),
    ("/cas/HASH /team/cas/HASH", "GET HEAD", READ_BLOBS),
    ("/cas/HASH /team/cas/HASH", "PUT", WRITE_BLOBS),
    ("/ac/HASH /team/ac/HASH", "GET HEAD", READ),
    ("/ac/HASH /team/ac/HASH", "PUT", WRITE),
    ("/kv/name", "GET HEAD PROPFIND OPTIONS", READ),
    ("/kv/name", "PUT DELETE MKCOL", WRITE),
    ("/kv/folder/", "PROPFIND OPTIONS", READ),
    ("/kv/folder/", "MKCOL", WRITE),
    ("/_ah/api/discovery/v1/apis/buildbucket/v1/rest", "GET HEAD OPTIONS TRACE", BUCKET),
    ("/_ah/api/buildbucket/v1/search /_ah/api/buildbucket/v1/builds/16", "GET", BUCKET),
    ("/_ah/api/buildbucket/v1/builds", "PUT", BUCKET),
    // Set aside for routes to come.
    ("/_ah/ /_ah/api", "", OPEN),
];
const METHODS: &str = "GET HEAD PUT POST PATCH DELETE OPTIONS TRACE PROPFIND PROPPATCH MKCOL COPY MOVE LOCK";

/// Each method that reflection tells of, with its rule.
async fn grpc_routes(daemon: &Daemon) -> BTreeMap<String, Rule> {
    let mut rules = BTreeMap::new();
    for &(service, methods, rule) in GRPC {
        rules.extend(methods.split(' ').map(|method| (format!("{service}/{method}"), rule)));
    }
    let (client, mut routes, mut found) =
        (Client::connect(&daemon.admin_socket()).await, BTreeMap::new(), BTreeSet::new());
    for file in [reflection::files(&client, "v1").await, reflection::files(&client, "v1alpha").await].concat() {
        for (service, method) in file.service.iter().flat_map(|it| it.method.iter().map(move |method| (it, method))) {
            let name = format!("{}/{}", service.name(), method.name());
            let rule = rules.get(&name).unwrap_or_else(|| panic!("{name} has no rule"));
            routes.insert(format!("/{}.{name}", file.package()), *rule);
            found.insert(name);
        }
    }
    assert_eq!(sorted(found), sorted(rules.keys()), "a rule has no method");
    routes
}

/// Method, path and rule. No other method may be served on these paths.
async fn http_routes(daemon: &Daemon) -> Vec<(&'static str, String, Rule)> {
    let (admin, mut routes) = (Caller::new(&daemon.admin_socket()), Vec::new());
    for pattern in HTTP.iter().flat_map(|row| row.0.split(' ')).collect::<BTreeSet<_>>() {
        let path = pattern.replace("HASH", &Blob::new("").digest.hash);
        for method in METHODS.split(' ') {
            let has = |list: &str, word| list.split(' ').any(|it| it == word);
            let (status, _) = admin.http(method, &path, b"").await.unwrap();
            match HTTP.iter().find(|row| has(row.0, pattern) && has(row.1, method)) {
                Some(row) => routes.push((method, path.clone(), row.2)),
                None => assert!([404, 405].contains(&status), "{method} {path} gave {status}, and has no rule"),
            }
        }
    }
    routes
}

/// In place of a caller's permissions.
const WRONG_TOKEN: &[&str] = &["a wrong token"];

/// The refusal that one with these permissions must get. One with none is a stranger.
fn refusal(permissions: &[&str], rule: Rule) -> Option<(Code, u16)> {
    match permissions {
        WRONG_TOKEN if rule != OPEN => Some((Code::Unauthenticated, 401)),
        _ if rule == BUCKET => None,
        _ if rule == OPEN || permissions.iter().any(|it| *it == "admin" || rule.contains(it)) => None,
        [] => Some((Code::Unauthenticated, 401)),
        _ => Some((Code::PermissionDenied, 403)),
    }
}

#[tokio::test]
async fn every_route_admits_exactly_the_callers_with_its_permission() {
    let settings =
        |anonymous: &str| format!("[auth]\n{anonymous}\ncertificates = [{{ subject = 'ci', allow = ['write'] }}]");
    let authority = Authority::new();
    let daemon = authority.start(&settings("")).await;
    // FollowEvents answers once there is an event.
    Log::at(daemon.home.clone(), &daemon.admin_socket()).append(&[available("day1", 1)]).await;
    let (grpc, http) = (grpc_routes(&daemon).await, http_routes(&daemon).await);
    let try_all = async |who: &str, caller: &Caller, permissions: &[&str]| {
        for (method, &rule) in &grpc {
            let status = caller.grpc(method).await;
            assert_ne!(status.code(), Code::Unimplemented, "{method}");
            let refused =
                Some(status.code()).filter(|code| [Code::Unauthenticated, Code::PermissionDenied].contains(code));
            assert_eq!(refused, refusal(permissions, rule).map(|it| it.0), "{who} on {method}: {status}");
            if refused == Some(Code::PermissionDenied) {
                assert_contains(status.message(), &format!("`{}`", rule[0]));
            }
        }
        for (method, path, rule) in &http {
            let (status, text) = caller.http(method, path, b"").await.unwrap();
            let refused = Some(status).filter(|status| *status >= 300 && *status != 404);
            assert_eq!(refused, refusal(permissions, rule).map(|it| it.1), "{who} on {method} {path}: {text}");
            if status == 403 && *method != "HEAD" {
                assert_contains(&text.replace("<code>", "`").replace("</code>", "`"), &format!("`{}`", rule[0]));
            }
        }
    };

    // Anonymous callers may do much here, and none of that may pass to one who has named themselves.
    let plain = daemon.caller();
    let over_tls = |subject: Option<&str>| {
        authority.caller(daemon.tls_address(), subject.map(|subject| authority.issue(subject, &[])).as_ref())
    };
    for permission in ["read", "write", "execute", "work", "admin"] {
        try_all(permission, &plain.bearer(&daemon.token(permission, permission).await), &[permission]).await;
    }
    let (two, revoked) = (daemon.token("two", "read,work").await, daemon.token("revoked", "admin").await);
    daemon.admin(&["token", "revoke", "revoked"]).await.success();
    for (who, caller, permissions) in [
        ("a password", plain.basic("anyone", &two), &["read", "work"][..]),
        ("a token over TLS", over_tls(None).bearer(&two), &["read", "work"]),
        ("a certificate", over_tls(Some("ci")), &["write"]),
        ("a certificate and a token", over_tls(Some("ci")).bearer(&two), &["read", "work"]),
        ("a certificate and a wrong token", over_tls(Some("ci")).bearer("wrong"), WRONG_TOKEN),
        ("a wrong token", plain.bearer("wrong"), WRONG_TOKEN),
        ("a revoked token", plain.bearer(&revoked), WRONG_TOKEN),
    ] {
        try_all(who, &caller, permissions).await;
    }

    for (line, permissions) in
        [("", &["read", "write", "execute"][..]), ("anonymous = ['read']", &["read"]), ("anonymous = []", &[])]
    {
        daemon.reload(format!("{TLS}{}", settings(line))).await;
        try_all(&format!("anyone with {line:?}"), &plain, permissions).await;
        try_all(&format!("an unlisted certificate with {line:?}"), &over_tls(Some("visitor")), permissions).await;
    }
    try_all("the admin socket", &Caller::new(&daemon.admin_socket()), &["admin"]).await;
}

#[tokio::test]
async fn capabilities_reflect_the_caller() {
    let daemon = Daemon::start().await;
    for (allow, expected) in
        [("read", [false, false]), ("write", [true, false]), ("execute", [false, true]), ("admin", [true, true])]
    {
        let all = daemon.client().await.token(&daemon.token(allow, allow).await).capabilities().await;
        let updates = all.cache_capabilities.unwrap().action_cache_update_capabilities.unwrap().update_enabled;
        assert_eq!([updates, all.execution_capabilities.unwrap().exec_enabled], expected, "{allow}");
    }
}

#[tokio::test]
async fn a_listener_on_the_network_ends_anonymous_access_on_all() {
    // In a network of its own, nobody can reach that listener.
    let (home, offline) = (Home::new(), ["unshare", "-rn"]);
    if !wrapper_works(&home, &offline).await {
        return skipped("`unshare -rn` does not work here");
    }
    let socket = unix(&home.path("api.sock"));
    for (settings, anonymous) in [("", UNKNOWN), ("auth.anonymous = ['read']", READS)] {
        let mut command = home.command_under(&offline);
        command.args([
            "serve",
            "--log-format",
            "json",
            "--listen",
            &socket,
            "--listen",
            "0.0.0.0:0",
            "--data-dir",
            "data",
        ]);
        let daemon = home.spawn(command.arg("--config").arg(home.write("settings.toml", settings))).await;
        let token = daemon.token(&format!("ci-{}", settings.len()), "write").await;
        assert_eq!(Caller::new(&socket).may().await, anonymous);
        assert_eq!(Caller::new(&socket).bearer(&token).may().await, WRITES);
        assert_contains(&daemon.warnings().await, "0.0.0.0:");
    }
}
