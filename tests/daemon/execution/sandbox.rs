//! What an action can and cannot reach. Whatever it tries to alter or call was made by the test.

use super::fixtures::*;
use std::fs;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

/// The probes that succeed.
async fn possible(yard: &Yard, probes: &[String]) -> Vec<String> {
    let script = r#"for probe; do if sh -ec "$probe" >/dev/null 2>&1; then printf "%s\n" "$probe"; fi; done"#;
    let job = Job::new(&["sh", "-c", script, "sh"]).with(|job| job.command.arguments.extend_from_slice(probes));
    yard.stdout(&job).await.lines().map(String::from).collect()
}

/// Unconfined, each probe must succeed, or its failure in the sandbox would show nothing.
async fn assert_only_the_sandbox_denies(probes: impl Fn(&Yard) -> Vec<String>) {
    let unconfined = Yard::new("sandbox = false").await;
    assert_eq!(possible(&unconfined, &probes(&unconfined)).await, probes(&unconfined));
    for yard in Yard::sandboxed("").await {
        assert_eq!(possible(&yard, &probes(&yard)).await, NOTHING);
    }
}

fn connect(listener: &TcpListener) -> String {
    format!("perl -MIO::Socket::INET -e 'IO::Socket::INET->new(q({})) or die'", listener.local_addr().unwrap())
}

#[tokio::test]
async fn files_outside_are_out_of_sight() {
    let outside = open_folder();
    let secret = outside.write("secret", "x");
    assert_only_the_sandbox_denies(|yard| {
        let home = &yard.daemon.home;
        chmod(home.path(""), 0o755);
        let paths =
            [secret.clone(), home.path(""), home.path("settings.toml"), home.data_dir(), home.path("data/admin.sock")];
        let beside_shared = yard.shared.path("..").join(outside.path("").file_name().unwrap());
        let through_daemon = format!("/proc/{}/root{}", yard.daemon.process.pid(), secret.display()).into();
        paths.into_iter().chain([beside_shared, through_daemon]).map(|path| format!("test -e {path:?}")).collect()
    })
    .await;
}

#[tokio::test]
async fn only_the_documented_files_are_there() {
    let etc = "alternatives ld.so.* os-release protocols services mime.types java* passwd group hosts";
    let dev = "null zero full random urandom shm pts ptmx tty fd stdin stdout stderr";
    let scratch = std::env::temp_dir();
    let root = format!("execroot tmp usr bin sbin lib* etc dev proc var {}", scratch.iter().nth(1).unwrap().display());
    for yard in Yard::sandboxed("").await {
        for (folder, allowed) in [("/", &*root), ("/etc", etc), ("/dev", dev), ("/var", "tmp")] {
            let matches = |name: &str, pattern: &str| {
                pattern.strip_suffix('*').map_or(name == pattern, |it| name.starts_with(it))
            };
            let names = yard.stdout(&Job::new(&["ls", "-A", folder])).await;
            let others = names.lines().filter(|name| !allowed.split(' ').any(|pattern| matches(name, pattern)));
            assert_eq!(sorted(others), NOTHING, "in {folder}");
        }
        let needed = strings(&[
            "echo >/dev/null; for it in zero random urandom; do test $(head -c 1 /dev/$it | wc -c) = 1; done",
            "test -c /dev/full; ! echo >/dev/full",
            "exec 3<>/dev/ptmx; test -c /dev/pts/0",
            "awk 'BEGIN {}'",
            "getent hosts localhost",
            "test $(wc -l </etc/passwd) -le 2",
        ]);
        assert_eq!(possible(&yard, &needed).await, needed);
    }
}

#[tokio::test]
async fn system_folders_are_mounted_read_only() {
    for yard in Yard::sandboxed("").await {
        if !yard.has_proc().await {
            return;
        }
        let mounts = yard.stdout(&sh("cat /proc/self/mounts")).await;
        let writable =
            mounts.lines().map(|line| line.split(' ').collect::<Vec<_>>()).filter(|it| it[3].starts_with("rw"));
        let is_own = |path: &str| ["/execroot", "/tmp", "/proc"].contains(&path) || path.starts_with("/dev/");
        assert_contains(&mounts, " /usr ");
        assert_eq!(sorted(writable.map(|fields| fields[1]).filter(|path| !is_own(path))), NOTHING);
    }
}

#[tokio::test]
async fn a_read_only_path_cannot_be_altered() {
    assert_only_the_sandbox_denies(|yard| {
        for name in ["a", "b", "c"] {
            chmod(yard.shared.write(name, "x"), 0o666);
        }
        let probes = [": >new", "mkdir folder", "echo >>a", "touch a", "rm b", "mv c d"];
        probes.map(|probe| format!("cd {:?}; {probe}", yard.shared.path(""))).into()
    })
    .await;
    for yard in Yard::sandboxed("").await {
        let shared = yard.shared.path("");
        let remount = format!("mount -o remount,bind,rw {shared:?}; : >{shared:?}/new");
        assert_eq!(possible(&yard, &[format!("unshare -rm sh -c '{remount}'"), remount]).await, NOTHING);
    }
}

#[tokio::test]
async fn read_only_paths_show_files_and_folders_but_never_the_daemons_own() {
    let (in_tmp, elsewhere) = (tempfile::tempdir_in("/tmp").unwrap(), tempfile::tempdir_in("/var/tmp").unwrap());
    let [shown, beside, tool] =
        [in_tmp.path().join("shown"), in_tmp.path().join("beside"), elsewhere.path().join("tool")];
    for path in [&shown, &beside, &tool] {
        fs::write(path, "#!/bin/sh\n").unwrap();
        chmod(path, 0o755);
        chmod(path.parent().unwrap(), 0o755);
    }
    let keys = |home: &Home| {
        chmod(home.path(""), 0o755);
        fs::create_dir(home.data_dir()).unwrap();
        chmod(home.data_dir(), 0o777);
        home.write("note", "x");
        format!("read_only_paths = [{shown:?}, {:?}, {:?}]", elsewhere.path(), home.path(""))
    };
    for yard in Yard::sandboxed_with(keys).await {
        let home = &yard.daemon.home;
        let allowed =
            [format!("{shown:?}"), format!("{tool:?}"), format!("cat {:?}", home.path("note")), "mktemp".into()];
        assert_eq!(possible(&yard, &allowed).await, allowed);
        let hidden = [
            format!("test -e {beside:?}"),
            format!("grep -q execution {:?}", home.path("settings.toml")),
            format!("test -e {:?}", home.path("data/FORMAT")),
            format!("unshare -rm sh -c 'umount -l {0:?}; test -e {0:?}/FORMAT'", home.data_dir()),
        ];
        assert_eq!(possible(&yard, &hidden).await, NOTHING);
    }
}

#[tokio::test]
async fn an_action_is_nobody_without_capabilities_in_namespaces_of_its_own() {
    for yard in Yard::sandboxed("").await {
        assert_eq!(yard.stdout(&sh("id -un; id -u; pwd")).await, "nobody\n65534\n/execroot\n");
        if !yard.has_proc().await {
            return;
        }
        let status = yard.stdout(&sh("cat /proc/self/status")).await;
        for line in ["CapPrm:\t0000000000000000", "CapEff:\t0000000000000000", "NoNewPrivs:\t1"] {
            assert_contains(&status, line);
        }
        for kind in ["user", "mnt", "pid", "ipc", "uts", "net"] {
            let path = format!("/proc/self/ns/{kind}");
            let inside = yard.stdout(&Job::new(&["readlink", &path])).await;
            assert_ne!(inside.trim(), fs::read_link(path).unwrap().to_str().unwrap());
        }
        // The fourth is the folder that `ls` reads.
        assert_eq!(yard.stdout(&Job::new(&["ls", "/proc/self/fd"])).await, "0\n1\n2\n3\n");
    }
}

#[tokio::test]
async fn the_actions_of_a_root_daemon_cannot_read_what_only_root_may() {
    if !is_root() {
        return skipped("the tests do not run as root");
    }
    assert_only_the_sandbox_denies(|yard| {
        let probe = |mode| {
            let path = yard.shared.write(&format!("{mode:o}"), "x");
            chmod(&path, mode);
            format!("cat {path:?}")
        };
        [0o600, 0o060].map(probe).into()
    })
    .await;
}

#[tokio::test]
async fn the_daemons_process_and_environment_are_out_of_reach() {
    assert_only_the_sandbox_denies(|yard| {
        let pid = yard.daemon.process.pid();
        vec![format!("kill -0 {pid}"), format!("grep -q XDG_DATA_HOME /proc/{pid}/environ")]
    })
    .await;
    for yard in Yard::sandboxed("").await {
        // The sandbox's first process descends from the daemon.
        let probes = ["grep -q XDG_DATA_HOME /proc/1/environ", "test -e /proc/1/cwd/settings.toml"];
        assert_eq!(possible(&yard, &strings(&probes)).await, NOTHING);
    }
}

#[tokio::test]
async fn the_network_is_a_private_loopback_unless_it_is_allowed() {
    let listener = TcpListener::bind(ANY_PORT).unwrap();
    let name = format!("test-{}", uuid::Uuid::new_v4());
    let _abstract = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let probes =
        vec![connect(&listener), format!("perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(qq(\\0{name})) or die'")];
    assert_only_the_sandbox_denies(|_| probes.clone()).await;

    let to_itself =
        "perl -MIO::Socket::INET -e '$own = IO::Socket::INET->new(Listen => 1, LocalAddr => q(127.0.0.1)) or die;
        IO::Socket::INET->new(q(127.0.0.1:) . $own->sockport) or die; print q(connected)'";
    for yard in Yard::sandboxed("").await {
        assert_eq!(yard.stdout(&sh(to_itself)).await, "connected");
    }
    for yard in Yard::sandboxed("network = true").await {
        assert_eq!(possible(&yard, &probes).await, probes);
        assert_eq!(yard.stdout(&sh("cat /etc/hosts")).await, fs::read_to_string("/etc/hosts").unwrap());
    }
}

#[tokio::test]
async fn an_action_sees_nothing_of_its_neighbour_or_of_the_one_before() {
    for yard in Yard::sandboxed("slots = 2").await {
        let (gate, mark) = (yard.gate(), uuid::Uuid::new_v4().to_string());
        let traces = [
            format!("test -e /execroot/{mark}"),
            format!("test -e /tmp/{mark}"),
            format!("test -e /dev/shm/{mark}"),
            "ipcs -m | grep -q ' 4243 '".to_owned(),
            format!("grep -qs 'MARK=[{}]{}' /proc/[0-9]*/environ", &mark[..1], &mark[1..]),
        ];
        let script = format!(
            "touch {mark} /tmp/{mark} /dev/shm/{mark}; ipcmk -M 4243; {}; {}",
            traces[..4].join("; "),
            gate.wait()
        );
        let marker = yard.start(&sh(script).env("MARK", &mark)).await;
        gate.reached().await;
        assert_eq!(possible(&yard, &traces).await, NOTHING);
        // With the other slot taken, the next action follows the marker in its slot.
        let _other = yard.occupy(&yard).await;
        gate.open().await;
        marker.finish().await.success();
        assert_eq!(possible(&yard, &traces).await, NOTHING);
    }
}

#[tokio::test]
async fn a_port_that_one_action_used_is_free_for_the_next() {
    // The side that closes first keeps its port for a minute.
    let script =
        "perl -MIO::Socket::INET -e '$own = IO::Socket::INET->new(Listen => 1, LocalAddr => q(127.0.0.1:7000)) or die;
        $client = IO::Socket::INET->new(q(127.0.0.1:7000)); close $own->accept; close $client'";
    for yard in Yard::sandboxed("").await {
        for _ in 0..3 {
            yard.build(&sh(script)).await;
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[tokio::test]
async fn keyrings_are_out_of_reach() {
    // keyctl, asked for the id of a new keyring of this process's own.
    assert_only_the_sandbox_denies(|_| vec!["perl -e 'exit(syscall(250, 0, -2, 1) < 0 && $!{ENOSYS})'".into()]).await;
}

#[tokio::test]
async fn a_settings_file_in_a_shown_folder_stays_hidden_when_it_is_replaced() {
    for yard in Yard::sandboxed_with(|home| format!("read_only_paths = [{:?}]", home.path(""))).await {
        let (home, path) = (&yard.daemon.home, yard.daemon.home.path("settings.toml"));
        chmod(home.path(""), 0o755);
        for _ in 0..2 {
            assert_eq!(yard.stdout(&sh(format!("cat {path:?}"))).await, "");
            fs::rename(home.write("edited", "# secret"), &path).unwrap();
        }
    }
}

#[tokio::test]
async fn the_token_and_the_key_for_forwarding_stay_hidden_in_a_shown_folder() {
    let keys = |home: &Home| {
        chmod(home.path(""), 0o755);
        for name in ["token", "key", "certificate"] {
            chmod(home.write(name, "content"), 0o644);
        }
        let files =
            "forward_token_file = 'token'\nforward_client_key = 'key'\nforward_client_certificate = 'certificate'";
        format!("read_only_paths = [{:?}]\n[history]\n{files}", home.path(""))
    };
    for yard in Yard::sandboxed_with(keys).await {
        let read = |name: &str| format!("grep -q content {:?}", yard.daemon.home.path(name));
        assert_eq!(possible(&yard, &[read("token"), read("key"), read("certificate")]).await, [read("certificate")]);
    }
}
