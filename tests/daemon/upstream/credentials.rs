//! Credentials and TLS.

use super::fixtures::*;
use crate::access::fixtures::{Authority, base64};

const SECRET: &str = "hush-5f1c09";

async fn assert_keeps_the_secret(daemon: &Daemon) {
    let said = [
        daemon.status().await.to_string(),
        daemon.cli(&["status"]).await.text(),
        daemon.http().get("/").await.text(),
        daemon.http().get("/metrics").await.text(),
        daemon.process.log().join("\n"),
    ];
    for text in said {
        assert!(!text.contains(SECRET) && !text.contains(&base64(&format!("me:{SECRET}"))), "{text}");
    }
}

#[tokio::test]
async fn refused_credentials_are_named_and_never_shown() {
    let (bearer, basic) = (format!("Bearer {SECRET}"), format!("Basic {}", base64(&format!("me:{SECRET}"))));
    let bucket = "s3 = { endpoint = 'http://FAR', access_key_id = 'me', secret_access_key_file = 'secret' }";
    for (keys, name, header) in [
        ("cache = 'grpc://FAR'\ntoken_file = 'secret'", "upstream.token_file", Some(("authorization", &*bearer))),
        ("cache = 'http://FAR'\ntoken_file = 'secret'", "upstream.token_file", Some(("authorization", &bearer))),
        ("executor = 'FAR'\ntoken_file = 'secret'", "upstream.token_file", Some(("authorization", &bearer))),
        ("cache = 'grpc://FAR'", "BUILDYARD_UPSTREAM_TOKEN", Some(("authorization", &bearer))),
        ("cache = 'grpc://FAR'\nheaders = { x-key = 'SECRET' }", "upstream.headers", Some(("x-key", SECRET))),
        ("cache = 'http://me:SECRET@FAR'", "the password in upstream.cache", Some(("authorization", &basic))),
        ("cache = 'http://SECRET@FAR'", "in upstream.cache", None),
        (&format!("cache = 's3://bucket/prefix'\n{bucket}"), "upstream.s3", None),
        ("cache = 'grpc://FAR'", "none are set", None),
    ] {
        let (far, home) = (Far::start("grpc").await, Home::new());
        far.shelf().refusal = Some(401);
        home.write("secret", format!("{SECRET}\n"));
        let keys = keys.replace("FAR", &far.server.address).replace("SECRET", SECRET);
        let (mut command, settings) = (home.serve(), home.write("settings.toml", format!("[upstream]\n{keys}")));
        command.args(["--log-level", "debug", "--config"]).arg(settings);
        command.envs(name.starts_with("BUILDYARD").then_some((name, SECRET)));
        let daemon = home.spawn(&mut command).await;
        assert_contains(&daemon.await_warning("refuses our credentials").await, name);
        assert_refused(daemon.client().await.get_result(&Blob::random(10)).await, Code::NotFound);
        if let Some((header, value)) = header {
            assert_eq!(far.server.requests("")[0][header], value, "{keys}");
        }
        assert_keeps_the_secret(&daemon).await;
    }
}

#[tokio::test]
async fn credentials_that_only_read_keep_reading_and_keep_the_backlog() {
    for far in Far::of_each_kind().await {
        far.shelf().write_refusal = Some(403);
        let (daemon, client) = far.near(&format!("headers = {{ x-key = '{SECRET}' }}")).await;
        let (action, _) = client.put_build().await;
        assert_contains(&daemon.await_warning("upstream.read_only").await, "upstream.headers");
        client.get_result(&far.stock_result(&result_with([]))).await.unwrap();
        assert_keeps_the_secret(&daemon).await;
        far.shelf().write_refusal = None;
        daemon.drained().await;
        assert!(far.has_result(&action));
        daemon.await_no_warning("upstream").await;
    }
}

#[tokio::test]
async fn a_token_of_s3_that_expires_is_named_and_loses_no_writes() {
    let (far, home) = (Far::start("http").await, Home::new());
    home.write("secret", SECRET);
    let keys =
        format!("endpoint = 'http://{}', access_key_id = 'me', secret_access_key_file = 'secret'", far.server.address);
    let daemon =
        home.start_with(&format!("[upstream]\ncache = 's3://bucket'\n{PATIENT}\ns3 = {{ {keys} }}"), &[]).await;
    let client = daemon.client().await;
    client.put_build().await;
    daemon.drained().await;
    far.shelf().refusal = Some(400);
    client.put_build().await;
    assert_contains(&daemon.await_warning("refuses our credentials").await, "expired token");
    far.shelf().refusal = None;
    daemon.drained().await;
    assert_eq!(daemon.upstream(["written", "dropped"]).await, [4, 0]);
}

#[tokio::test]
async fn a_wrong_setting_is_named_without_its_secret() {
    let home = Home::new();
    home.write("spaced", format!("{SECRET} {SECRET}"));
    home.write("empty", "\n");
    for (settings, name) in [
        ("upstream.cache = 'htp://me:SECRET@127.0.0.1:1'", "upstream"),
        ("upstream.cache = 'http://me:SECRET@127.0.0.1:port'", "upstream"),
        ("upstream.cache = 'http://127.0.0.1:1?key=SECRET'", "upstream"),
        ("upstream.cache = 'grpc://me:SECRET@127.0.0.1:1'", "upstream.token_file"),
        ("upstream.cache = 'http://me:SECRET@127.0.0.1:1", "settings.toml"),
        ("upstream.executor = 'http://me:SECRET@127.0.0.1:1'", "grpc://"),
        ("upstream.token = 'SECRET'", "token_file"),
        ("upstream.headers = 'x-key: SECRET'", "settings.toml"),
        ("upstream.headers = ['x-key: SECRET']", "settings.toml"),
        ("upstream.s3.secret_access_key = 'SECRET'", "secret_access_key_file"),
        ("upstream = { cache = '127.0.0.1:1', headers = { x-key = \"SECRET\\n\" } }", "upstream.headers"),
        ("upstream = { cache = '127.0.0.1:1', headers = { 'x-key: SECRET' = '' } }", "upstream.headers"),
        ("upstream = { cache = '127.0.0.1:1', token_file = 'spaced' }", "token"),
        ("upstream = { cache = '127.0.0.1:1', token_file = 'empty' }", "upstream.token_file"),
        ("upstream = { cache = '127.0.0.1:1', token_file = 'absent' }", "upstream.token_file"),
        ("upstream = { cache = '127.0.0.1:1', client_key = 'spaced' }", "upstream.client_certificate"),
        ("history.postgres = 'postgre://me:SECRET@127.0.0.1:1/db'", "postgres"),
        ("history.postgres = 'postgres://me:SECRET@127.0.0.1:port/db'", "postgres"),
    ] {
        let file = home.write("settings.toml", settings.replace("SECRET", SECRET));
        let output = run(home.serve().arg("--config").arg(file)).await;
        assert_ne!(output.code, Some(0), "{settings}");
        assert!(output.stderr.contains(name) && !output.stderr.contains(SECRET), "{settings}: {}", output.stderr);
    }
}

#[tokio::test]
async fn tls_is_verified_and_a_client_certificate_is_shown() {
    let authority = Authority::new();
    let far = authority.start("[auth]\nanonymous = []\ncertificates = [{ subject = 'near', allow = ['write'] }]").await;
    for scheme in ["grpcs", "https"] {
        let near = async |keys: &str| {
            let home = Home::new();
            authority.issue("near", &[]).save(&home, "near");
            home.write("ca.pem", authority.pem());
            home.write("stranger.pem", Authority::new().pem());
            home.start_with(&format!("[upstream]\ncache = '{scheme}://{}'\n{PATIENT}\n{keys}", far.tls_address()), &[])
                .await
        };
        let identity = "client_certificate = 'near.pem'\nclient_key = 'near.key'";
        near(&format!("ca_certificate = 'stranger.pem'\n{identity}")).await.await_warning("certificate").await;
        near("ca_certificate = 'ca.pem'").await.await_warning("refuses our credentials").await;
        let keys = format!("ca_certificate = 'ca.pem'\n{identity}");
        let (writer, reader) = (near(&keys).await, near(&keys).await);
        let (action, _) = writer.client().await.put_build().await;
        writer.drained().await;
        reader.client().await.get_result(&action).await.unwrap();
    }
}
