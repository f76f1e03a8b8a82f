//! Listeners, the data folder, and stopping.

use crate::support::*;
use rustix::process::Signal;
use std::fs;

#[tokio::test]
async fn every_listener_and_the_admin_socket_serve_the_same_cache() {
    let home = Home::new();
    let socket = unix(&home.path("api.sock"));
    let daemon = home.spawn(home.serve().args(["--listen", &socket, "--listen", "localhost:0"])).await;
    assert!(daemon.addresses.contains(&socket) && daemon.addresses.len() >= 3, "{:?}", daemon.addresses);
    let blob = Blob::random(100);
    Client::connect(&daemon.admin_socket()).await.put(&blob).await;
    for address in &daemon.addresses {
        Client::connect(address).await.assert_serves(&blob).await;
    }
}

#[tokio::test]
async fn an_address_in_use_is_named_and_left_to_its_owner() {
    let home = Home::new();
    let socket = unix(&home.path("api.sock"));
    let daemon = home.spawn(home.serve().args(["--listen", &socket])).await;
    for address in [daemon.address(), &socket] {
        let other = Home::new();
        assert_contains(&run(other.serve().args(["--listen", address])).await.failure(1), address);
        Client::connect(address).await.capabilities().await;
    }
}

#[tokio::test]
async fn a_socket_left_by_a_crash_is_replaced_but_a_file_is_not() {
    let home = Home::new();
    let socket = unix(&home.path("api.sock"));
    home.spawn(home.serve().args(["--listen", &socket])).await.kill().await;
    let _daemon = home.spawn(home.serve().args(["--listen", &socket])).await;
    Client::connect(&socket).await.capabilities().await;

    let other = Home::new();
    let file = other.write("notes.txt", "precious");
    assert_contains(&run(other.serve().args(["--listen", &unix(&file)])).await.failure(1), "notes.txt");
    assert_eq!(fs::read_to_string(file).unwrap(), "precious");
}

#[tokio::test]
async fn a_second_daemon_on_the_folder_is_refused() {
    let daemon = Daemon::start().await;
    let blob = Blob::random(100);
    daemon.client().await.put(&blob).await;
    let message = run(&mut daemon.home.serve()).await.failure(1);
    assert_contains(&message, daemon.home.data_dir().to_str().unwrap());
    Client::connect(&daemon.admin_socket()).await.assert_serves(&blob).await;
}

#[tokio::test]
async fn a_newer_or_unreadable_format_is_refused_untouched() {
    let daemon = Daemon::start().await;
    daemon.client().await.put(&Blob::random(100)).await;
    let home = daemon.stop().await;
    assert_eq!(fs::read_to_string(home.path("data/FORMAT")).unwrap(), "buildyard data format 1\n");
    let snapshot = || -> Vec<_> {
        let files = disk::files(&home.data_dir()).into_iter();
        files.map(|(path, metadata)| (fs::read(&path).unwrap(), metadata.modified().unwrap(), path)).collect()
    };
    for format in ["buildyard data format 999\n", "something else\n"] {
        home.write("data/FORMAT", format);
        if !format.contains("999") {
            home.write("data/FORMAT.copy", format);
        }
        let before = snapshot();
        assert_contains(&run(&mut home.serve()).await.failure(1).to_lowercase(), "format");
        assert!(snapshot() == before, "the folder was changed");
    }
}

#[tokio::test]
async fn a_data_folder_that_cannot_be_made_is_named() {
    let home = Home::new();
    let file = home.write("data", "a file");
    assert_contains(&run(&mut home.serve()).await.failure(1), file.to_str().unwrap());
}

#[tokio::test]
async fn a_signal_lets_calls_in_flight_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut daemon = Daemon::start().await;
        let client = daemon.client().await;
        let (old, new) = (Blob::random(9 * MIB), Blob::random(2 * MIB));
        client.put(&old).await;
        let name = new.upload_name();
        let write = client.start_write(unfinished(&name, 0, &new.data[..MIB]));
        client.await_progress(&name).await;
        let read = daemon.client().await.start_read(&old.name(), 0, 0).await.unwrap();

        daemon.process.signal(signal);
        // Another test's daemon may take the port once it is free, but not this socket.
        let socket = daemon.home.data_dir().join("admin.sock");
        eventually("the listeners to close", async || tokio::net::UnixStream::connect(&socket).await.is_err()).await;
        write.send(finished("", MIB as i64, &new.data[MIB..]));
        assert_eq!(write.close().await.unwrap(), new.size());
        let (data, outcome) = drain(read).await;
        outcome.unwrap();
        assert_same(&data, &old.data);
        assert_eq!(daemon.process.wait().await.code(), Some(0));

        let daemon = daemon.home.start(Daemon::ROOMY).await;
        daemon.client().await.assert_serves(&new).await;
    }
}

#[tokio::test]
async fn a_call_that_never_ends_does_not_prevent_stopping() {
    let daemon = Daemon::start().await;
    let (client, blob) = (daemon.client().await, Blob::random(2 * MIB));
    let name = blob.upload_name();
    let write = client.start_write(unfinished(&name, 0, &blob.data[..MIB]));
    client.await_progress(&name).await;
    daemon.stop().await;
    write.reply().await.unwrap_err();
}
