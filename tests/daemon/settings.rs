//! The settings file, variables and flags.

use crate::support::*;

async fn max_size_from(file: impl AsRef<[u8]>) -> u64 {
    let home = Home::new();
    let daemon = home.spawn(home.serve().arg("--config").arg(home.write("settings.toml", file))).await;
    daemon.count("max_size_bytes").await
}

pub async fn complaint_about(file: impl AsRef<[u8]>) -> String {
    let home = Home::new();
    let mut command = home.command();
    command.args(["serve", "--listen", ANY_PORT, "--config"]).arg(home.write("settings.toml", file));
    let message = run(&mut command).await.failure(1);
    assert_contains(&message, "settings.toml");
    message
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn sizes_are_written_in_the_usual_ways() {
    for (text, bytes) in [
        ("20 GB", 20_000_000_000),
        ("20GB", 20_000_000_000),
        ("20g", 20 << 30),
        ("20G", 20 << 30),
        ("20GiB", 20 << 30),
        ("20 gib", 20 << 30),
        ("1.5GiB", 3 << 29),
        ("500 MB", 500_000_000),
        ("1MiB", 1 << 20),
        ("2TiB", 2 << 40),
    ] {
        assert_eq!(max_size_from(format!("[cache]\nmax_size = \"{text}\"\n")).await, bytes, "{text}");
    }
}

#[tokio::test]
async fn files_from_windows_editors_work() {
    let text = "[cache]\r\n# café\r\nmax_size = \"3GiB\"\r\n";
    for file in
        [text.into(), format!("\u{feff}{text}").into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]
    {
        assert_eq!(max_size_from(file).await, 3 << 30);
    }
}

#[tokio::test]
async fn an_empty_file_is_the_same_as_none() {
    let home = Home::new();
    let default = home.spawn(&mut home.serve()).await.count("max_size_bytes").await;
    assert_eq!(max_size_from("").await, default);
    assert_eq!(max_size_from("\u{feff}[cache]\n[log]\n").await, default);
}

#[tokio::test]
async fn a_wrong_file_is_reported_with_its_line() {
    for (wrong, cause) in [
        ("max_size = \"20 parsecs\"", "parsecs"),
        ("max_size = \"-1GiB\"", "-1GiB"),
        ("max_size = \"99999999999TiB\"", "99999999999TiB"),
        ("max_size = \"10KiB\"", "MiB"),
        ("max_size = 20", "max_size"),
        ("max_size = 20GiB", "max_size"),
        ("max_size = \"20GiB", "max_size"),
        ("compression = \"gzip\"", "zstd"),
        ("[cache]", "cache"),
    ] {
        let message = complaint_about(format!("# a comment\n[cache]\n{wrong}\n# the end\n")).await;
        assert_contains(&message, "line 3");
        assert_contains(&message, cause);
    }
    assert_contains(&complaint_about("\nlisten = [\"nonsense\"]\n").await, "line 2");
    assert_contains(&complaint_about("[log]\nformat = \"xml\"\n").await, "line 2");
    assert_contains(&complaint_about(utf16("\r\n[cache]\r\nmax_size = true\r\n", u16::to_le_bytes)).await, "line 3");
}

#[tokio::test]
async fn an_unknown_key_suggests_the_nearest() {
    for (file, nearest) in [
        ("[cache]\nmax_sise = \"1GiB\"", "max_size"),
        ("[cache]\nmax-size = \"1GiB\"", "max_size"),
        ("\ndatadir = \"x\"", "data_dir"),
        ("\n[cahce]", "cache"),
    ] {
        let message = complaint_about(file).await;
        assert_contains(&message, "line 2");
        assert_contains(&message, nearest);
    }
}

#[tokio::test]
async fn a_file_that_is_missing_or_not_text_is_named() {
    let home = Home::new();
    assert_contains(&run(home.serve().args(["--config", "absent.toml"])).await.failure(1), "absent.toml");
    complaint_about(b"data_dir = \"\xff\xc0\"").await;
}

#[tokio::test]
async fn flags_override_variables_which_override_the_file() {
    let home = Home::new();
    let socket = |source: &str| unix(&home.path(&format!("{source}.sock")));
    let file = format!(
        "data_dir = '{}'\nlisten = ['{}']\n[cache]\nmax_size = '1GiB'\n[log]\nformat = 'json'\n",
        home.path("file").display(),
        socket("file"),
    );
    let file = home.write("settings.toml", file);
    for (gibibytes, source) in [(1, "file"), (2, "variable"), (3, "flag")] {
        let mut command = home.command();
        command.arg("serve").env("BUILDYARD_CONFIG", &file);
        if source != "file" {
            command.env("BUILDYARD_DATA_DIR", home.path("variable")).env("BUILDYARD_MAX_SIZE", "2g");
            command.env("BUILDYARD_LISTEN", format!("{},{}", socket("variable"), socket("second")));
        }
        if source == "flag" {
            command.args(["--max-size", "3g", "--listen", &socket("flag"), "--data-dir"]).arg(home.path("flag"));
            command.env("BUILDYARD_LOG_FORMAT", "text").args(["--log-format", "json"]);
        }
        let daemon = home.spawn(&mut command).await;
        let status = daemon.status().await;
        assert_eq!(status["cache"]["max_size_bytes"], gibibytes * (1_u64 << 30));
        assert_eq!(status["data_dir"], home.path(source).to_str().unwrap());
        let listeners: Vec<_> =
            daemon.addresses.iter().filter(|address| !address.ends_with("admin.sock")).cloned().collect();
        assert_eq!(listeners, [socket(source), socket("second")][..if source == "variable" { 2 } else { 1 }]);
    }
}

#[tokio::test]
async fn the_data_folder_defaults_to_systemds_then_xdgs_then_the_home() {
    let home = Home::new();
    let serve = || {
        let mut command = home.command();
        command.args(["serve", "--listen", ANY_PORT]).env("BUILDYARD_LOG_FORMAT", "json");
        command
    };
    let folder = async |command: &mut _| home.spawn(command).await.status().await["data_dir"].clone();
    let path = |name| home.path(name).to_str().unwrap().to_owned();
    assert_eq!(folder(serve().env("STATE_DIRECTORY", path("state"))).await, path("state"));
    assert_eq!(folder(&mut serve()).await, path("xdg-data/buildyard"));
    assert_eq!(folder(serve().env_remove("XDG_DATA_HOME")).await, path(".local/share/buildyard"));
}

#[tokio::test]
async fn the_log_level_comes_from_the_variable_or_else_the_file() {
    for (variable, expect_info) in [(None, false), (Some("info"), true)] {
        let home = Home::new();
        let mut command = home.serve();
        command.arg("--config").arg(home.write("settings.toml", "[log]\nlevel = 'error'"));
        let mut process = Process::spawn(command.envs(variable.map(|level| ("BUILDYARD_LOG", level))));
        let socket = unix(&home.data_dir().join("admin.sock"));
        eventually("the daemon to answer", async || {
            run(home.command().args(["status", "--server", &socket])).await.code == Some(0)
        })
        .await;
        process.signal(rustix::process::Signal::TERM);
        process.wait().await;
        assert_eq!(process.log().iter().any(|line| line.contains("INFO")), expect_info);
    }
}

#[tokio::test]
async fn a_module_gets_its_own_log_level_under_its_released_name_too() {
    let mut home = Daemon::start().await.stop().await;
    for (directives, is_logged) in [
        ("error,buildyard::daemon=info", false),
        ("error,buildyard::daemon=info,buildyard::store=info", true),
        ("error,buildyard::daemon=info,buildyard::storage::log=info", true),
        ("info", true),
        ("info,buildyard::store=off", false),
    ] {
        let daemon = home.start_with("", &["--rebuild-indices", "--log-level", directives]).await;
        let has_line = daemon.process.log().iter().any(|line| line.contains("rebuilding the indices"));
        assert_eq!(has_line, is_logged, "{directives}");
        home = daemon.stop().await;
    }
}

#[tokio::test]
async fn compression_saves_space_and_may_be_turned_off_again() {
    let daemon = Daemon::with_settings("[cache]\ncompression = 'zstd'").await;
    let client = daemon.client().await;
    let blobs: Vec<_> = [100 * KIB; 30].into_iter().chain([9 * MIB]).map(Blob::compressible).collect();
    client.put_all(&blobs[..30]).await;
    assert!(disk::usage(&daemon.home) < 3 * MIB / 2);
    client.put(&blobs[30]).await;
    assert!(disk::usage(&daemon.home) < 6 * MIB);

    let daemon = daemon.stop().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    for blob in &blobs {
        client.assert_serves(blob).await;
    }
}
