//! What the package and systemd rely on. tests/clients/service.sh has the real thing.

use crate::access::fixtures::*;
use crate::settings::complaint_about;
use std::net::TcpListener;
use std::os::fd::OwnedFd;

const PACKAGED: &str = include_str!("../../packaging/buildyard.toml");

fn uncommented() -> String {
    let setting = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    PACKAGED.lines().map(|line| format!("{}\n", setting(line))).collect()
}

#[tokio::test]
async fn the_packaged_settings_work_as_they_are_and_uncommented() {
    let (home, authority) = (Home::new(), Authority::new());
    authority.equip(&home);
    for name in ["team-ca.pem", "db-ca.pem", "cluster-ca.pem", "mirror-ca.pem"] {
        home.write(name, authority.pem());
    }
    authority.issue("client", &[]).save(&home, "client");
    home.write("upstream.token", "token");
    // The servers of the examples become one of our own, which hangs up.
    let server = mock_server::Relay::start().await;
    let examples = ["cluster.example:8980", "cluster.example", "db.example", "s3.example"];
    let all = examples.iter().fold(uncommented(), |text, host| text.replace(host, &server.address));
    for (settings, anonymous) in [(PACKAGED.into(), WRITES), (all, READS)] {
        let daemon = home.start_with(&settings, &[]).await;
        assert_eq!(daemon.caller().may().await, anonymous);
    }
}

#[tokio::test]
async fn the_packaged_settings_show_every_key() {
    let file: toml::Table = uncommented().parse().unwrap();
    let tables = file.iter().filter_map(|(name, value)| Some((format!("[{name}]"), value.as_table()?)));
    for (header, table) in tables.chain([(String::new(), &file)]) {
        let complaint = complaint_about(format!("{header}\nunheard_of = 1")).await;
        let known =
            complaint.split_once("expected").unwrap().1.split(';').next().unwrap().split('`').skip(1).step_by(2);
        assert_eq!(sorted(table.keys()), sorted(known), "{header}");
    }
}

#[tokio::test]
async fn a_passed_socket_is_served_as_its_name_or_the_settings_say() {
    // The socket arrives as standard input.
    let activate = ["sh", "-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" "$@" 3<&0 </dev/null"#];
    let (home, authority) = (Home::new(), Authority::new());
    authority.equip(&home);
    for (name, listen, is_tls) in [
        ("buildyard.socket", "", false),
        ("tls", "", true),
        ("x", "listen = 'ADDR'", false),
        ("x", "listen = 'tls:ADDR'", true),
    ] {
        let socket = TcpListener::bind(ANY_PORT).unwrap();
        let (address, mut command) = (socket.local_addr().unwrap().to_string(), home.command_under(&activate));
        let settings = home.write("settings.toml", format!("{}\n{TLS}", listen.replace("ADDR", &address)));
        command.args(["serve", "--log-format", "json", "--data-dir", "data"]).env("BUILDYARD_CONFIG", settings);
        let daemon = home.spawn(command.env("LISTEN_FDNAMES", name).stdin(OwnedFd::from(socket))).await;
        let (listed, caller) = match is_tls {
            true => (format!("tls:{address}"), authority.caller(&address, None)),
            false => (address.clone(), Caller::new(&address)),
        };
        assert_eq!(daemon.admin_json(&["status"]).await["listen"], json!([listed]), "{name} {listen}");
        assert_eq!(caller.may().await, WRITES);
    }
}

#[tokio::test]
async fn systemd_is_told_of_each_change() {
    let home = Home::new();
    let systemd = tokio::net::UnixDatagram::bind(home.path("notify")).unwrap();
    let hear = async |wanted: &str| {
        let mut message = [0; 4096];
        let is_it = |text: &[u8]| String::from_utf8_lossy(text).lines().any(|line| line == wanted);
        within(wanted, async {
            while !systemd.recv(&mut message).await.is_ok_and(|length| is_it(&message[..length])) {}
        })
        .await;
    };
    let mut command = home.serve();
    command.env("BUILDYARD_CONFIG", home.write("settings.toml", "")).env("NOTIFY_SOCKET", home.path("notify"));
    let daemon = home.spawn(command.env("WATCHDOG_USEC", "1000000")).await;
    for wanted in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        hear(wanted).await;
    }
    // Without READY after a bad file, systemd would end a daemon that is well.
    for settings in ["auth.anonymous = []", "nonsense"] {
        tokio::join!(daemon.reload(settings), async {
            hear("RELOADING=1").await;
            hear("READY=1").await;
        });
    }
    tokio::join!(daemon.stop(), hear("STOPPING=1"));
}
