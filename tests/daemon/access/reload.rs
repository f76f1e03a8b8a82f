//! SIGHUP.

use super::fixtures::*;
use crate::support::job::sh;

fn listing(subject: &str) -> String {
    format!("[auth]\nanonymous = []\ncertificates = [{{ subject = '{subject}', allow = ['write'] }}]\n")
}

#[tokio::test]
async fn certificates_and_permissions_change_without_a_restart() {
    let (old, new) = (Authority::new(), Authority::new());
    let daemon = old.start("").await;
    let (open, address) = (daemon.client().await, daemon.tls_address());
    open.find_missing(Vec::new()).await.unwrap();

    new.equip(&daemon.home);
    daemon.reload(format!("{TLS}{}", listing("ci"))).await;
    assert_eq!(new.caller(address, Some(&new.issue("ci", &[]))).may().await, WRITES);
    assert_eq!(new.caller(address, Some(&old.issue("ci", &[]))).may().await, None);
    assert_eq!(old.caller(address, None).may().await, None);
    assert_refused(open.find_missing(Vec::new()).await, Code::Unauthenticated);
    assert_eq!(daemon.warnings().await, "");
}

#[tokio::test]
async fn a_certificate_that_is_struck_off_loses_its_rights_on_open_connections() {
    use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
    let authority = Authority::new();
    let daemon = authority.start(&listing("ci")).await;
    let Identity { certificate, key } = authority.issue("ci", &[]);
    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority.pem()));
    let tls = tls.identity(tonic::transport::Identity::from_pem(certificate.pem(), key.serialize_pem()));
    let endpoint = Endpoint::from_shared(format!("https://{}", daemon.tls_address())).unwrap().tls_config(tls).unwrap();
    let mut client = daemon.client().await;
    client.channel = endpoint.connect().await.unwrap();
    client.put(&Blob::random(3 * MIB)).await;

    daemon.reload(format!("{TLS}{}", listing("another"))).await;
    assert_refused(client.find_missing(Vec::new()).await, Code::Unauthenticated);
}

#[tokio::test]
async fn anything_wrong_leaves_all_old_settings_in_force() {
    let authority = Authority::new();
    let daemon = authority.start(&listing("ci")).await;
    let (home, ci) = (&daemon.home, authority.caller(daemon.tls_address(), Some(&authority.issue("ci", &[]))));
    let other = authority.issue("server", &["localhost"]);
    let (certificate, key) = (other.certificate.pem(), other.key.serialize_pem());
    // Each case would also let anyone write.
    let open = format!("{TLS}[auth]\nanonymous = ['write']\n");
    for (file, contents, cause) in [
        ("settings.toml", format!("{open}[cache"), "line 7"),
        ("settings.toml", format!("{open}[cache]\nmax_sise = '1GiB'"), "max_size"),
        ("settings.toml", format!("{open}certificates = [{{ subject = 'ci', allow = ['all'] }}]"), "all"),
        (
            "settings.toml",
            format!("{open}[execution]\nprices.compute = {{ currency = 'EUR', per_second = -1 }}"),
            "price",
        ),
        ("settings.toml", open.replace("server.key", "absent.key"), "absent.key"),
        ("settings.toml", open.replace(TLS, ""), "tls"),
        ("server.pem", String::new(), "server.pem"),
        ("server.pem", certificate[..certificate.len() / 2].into(), "server.pem"),
        ("server.pem", key.clone(), "server.pem"),
        ("server.key", certificate.clone(), "server.key"),
        ("server.key", key.clone(), "server.key"),
        ("server.key", key.replace("PRIVATE KEY", "ENCRYPTED PRIVATE KEY"), "passphrase"),
        ("server.key", key.replacen('\n', "", 1), "server.key"),
        ("ca.pem", "not a certificate".into(), "ca.pem"),
    ] {
        authority.equip(home);
        home.write("settings.toml", &open);
        home.write(file, &contents);
        let logged = daemon.reload(std::fs::read(home.path("settings.toml")).unwrap()).await;
        for said in [logged, daemon.warnings().await] {
            assert_contains(&said, cause);
            let line = key.lines().nth(1).unwrap();
            assert!(
                !said.contains(line) && !said.contains(&format!("{:?}", line.as_bytes())[1..60]),
                "the key is in {said}"
            );
        }
        assert_eq!([ci.may().await, daemon.caller().may().await], [WRITES, UNKNOWN], "{file}: {contents}");
    }
    authority.equip(home);
    daemon.reload(open).await;
    assert_eq!((daemon.caller().may().await, daemon.warnings().await), (WRITES, String::new()));
}

#[tokio::test]
async fn pem_files_are_read_as_tools_and_editors_write_them() {
    let daemon = Authority::new().start("").await;
    let styles: [fn(String) -> Vec<u8>; 5] = [
        |pem| format!("\u{feff}{pem}").into(),
        |pem| pem.replace('\n', "\r\n").into(),
        |pem| format!("\u{feff}{}", pem.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |pem| format!("Bag Attributes\n    friendlyName: café\n{pem}\n\n").into(),
        |pem| pem.trim_end().into(),
    ];
    for (number, style) in styles.into_iter().enumerate() {
        let authority = Authority::new();
        let Identity { certificate, key } = authority.issue("server", &["localhost"]);
        daemon.home.write("server.pem", style(certificate.pem() + &authority.pem()));
        daemon.home.write("server.key", style(key.serialize_pem()));
        daemon.home.write("ca.pem", style(authority.pem()));
        let logged = daemon.reload(format!("{TLS}{}", listing("ci"))).await;
        let ci = authority.caller(daemon.tls_address(), Some(&authority.issue("ci", &[])));
        assert_eq!(ci.may().await, WRITES, "style {number}: {logged}");
    }
}

#[tokio::test]
async fn new_prices_apply_and_other_changes_are_named() {
    let settings = |currency: &str, size: &str| {
        format!(
            "cache.max_size = '{size}'\n[execution]\nsandbox = false\n\
             prices.compute = {{ currency = '{currency}', per_second = 1 }}"
        )
    };
    let daemon = Daemon::with_settings(&settings("EUR", "1GiB")).await;
    let client = daemon.client().await;
    client.build(&sh("true")).await;
    daemon.reload(settings("CHF", "2GiB")).await;
    client.build(&sh("true")).await;
    assert_eq!(daemon.sql("SELECT currency FROM expenses ORDER BY sequence").await, json!([["EUR"], ["CHF"]]));
    assert_eq!(daemon.count("max_size_bytes").await, 1 << 30);
    assert_contains(&daemon.warnings().await, "cache.max_size");
    daemon.reload(settings("CHF", "1GiB")).await;
    assert!(!daemon.warnings().await.contains("restart"));
}

#[tokio::test]
async fn an_open_stream_ends_with_the_first_reload_that_changes_its_rights() {
    let daemon = Daemon::with_settings("").await;
    let mut stream = buildbarn::LogStream::open(&daemon.client().await);
    for (settings, code) in [("", Code::Ok), ("# the same", Code::Ok), ("auth.anonymous = 'read'", Code::Unavailable)] {
        daemon.reload(settings).await;
        stream.send(&Default::default());
        assert_eq!(code_of(stream.ack().await), code, "{settings}");
    }
}
