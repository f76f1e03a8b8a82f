//! TLS, from both sides.

use super::fixtures::*;

const LISTED: &str = "[auth]\nanonymous = []\ncertificates = [{ subject = 'ci.example', allow = ['write'] }]";

#[tokio::test]
async fn a_certificate_counts_if_it_is_valid_and_listed() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let daemon = authority.start(LISTED).await;
    let expired = authority.issue_with("ci.example", &[], |it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    for (case, identity, expected) in [
        ("the common name", authority.issue("ci.example", &[]), WRITES),
        ("a DNS name", authority.issue("Some robot", &["other.example", "ci.example"]), WRITES),
        ("a longer name", authority.issue("ci.example.org", &["a.ci.example"]), UNKNOWN),
        ("a wildcard", authority.issue("*", &["*.example"]), UNKNOWN),
        ("another authority", stranger.issue("ci.example", &[]), None),
        ("expired", expired, None),
    ] {
        assert_eq!(authority.caller(daemon.tls_address(), Some(&identity)).may().await, expected, "{case}");
    }
    assert_eq!(authority.caller(daemon.tls_address(), None).may().await, UNKNOWN);
    let token = daemon.token("ci", "write").await;
    assert_ne!(Caller::new(daemon.tls_address()).bearer(&token).may().await, WRITES, "served in the clear");
}

#[tokio::test]
async fn commands_verify_the_daemon_and_present_a_certificate() {
    let authority = Authority::new();
    let daemon = authority.start(LISTED).await;
    authority.issue("ci.example", &[]).save(&daemon.home, "client");
    daemon.home.write("other-ca.pem", Authority::new().pem());
    daemon.home.write("token", daemon.token("priya", "read").await);
    let server = format!("grpcs://{}", daemon.tls_address());
    for (flags, complaint) in [
        ("--ca-certificate ca.pem --token-file token", None),
        ("--ca-certificate ca.pem --client-certificate client.pem --client-key client.key", None),
        ("--ca-certificate ca.pem", Some("token")),
        ("--token-file token", Some("--ca-certificate")),
        ("--ca-certificate other-ca.pem --token-file token", Some("certificate")),
        ("--ca-certificate absent.pem", Some("absent.pem")),
        ("--ca-certificate token", Some("token")),
    ] {
        let output = run(daemon.home.command().args(["status", "--server", &server]).args(flags.split(' '))).await;
        match complaint {
            None => assert_contains(&output.text(), daemon.tls_address()),
            Some(part) => assert_contains(&output.failure(1), part),
        }
    }
    let in_the_clear = run(daemon.home.command().args(["status", "--server", daemon.tls_address()])).await;
    assert_contains(&in_the_clear.failure(1), "grpcs://");
}

#[tokio::test]
async fn a_tls_listener_does_not_start_without_its_files() {
    let home = Home::new();
    for (settings, cause) in [("", "tls"), (TLS, "server.")] {
        let mut command = home.serve();
        command.args(["--listen", "tls:127.0.0.1:0", "--config"]).arg(home.write("settings.toml", settings));
        assert_contains(&run(&mut command).await.failure(1), cause);
    }
}

#[tokio::test]
async fn a_certificate_near_its_end_is_warned_of() {
    let authority = Authority::new();
    let daemon = authority.start("").await;
    for (days, is_warned_of) in [(13, true), (15, false)] {
        let left = std::time::UNIX_EPOCH.elapsed().unwrap() + std::time::Duration::from_secs(days * 86_400);
        let ending = |it: &mut rcgen::CertificateParams| it.not_after = rcgen::date_time_ymd(1970, 1, 1) + left;
        authority.issue_with("server", &["localhost"], ending).save(&daemon.home, "server");
        daemon.reload(TLS).await;
        assert_eq!(daemon.warnings().await.contains("expire"), is_warned_of, "{days} days");
    }
}
