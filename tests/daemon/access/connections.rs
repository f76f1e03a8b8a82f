//! Too many, idle and slow connections.

use super::fixtures::*;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[tokio::test]
async fn connections_past_the_limit_are_told_so_while_the_others_go_on() {
    let daemon = Daemon::with_settings("connections.max = 3").await;
    let mut clients = Vec::new();
    for _ in 0..3 {
        clients.push(daemon.client().await);
        clients.last().unwrap().capabilities().await;
    }
    assert_contains(&daemon.http().get("/").await.refused(503), "connections.max");
    let refusal = daemon.client().await.find_missing(Vec::new()).await;
    assert_contains(&assert_refused(refusal, Code::Unavailable), "connections.max");
    daemon.admin(&["status"]).await.success();
    clients[0].put(&Blob::random(100)).await;

    clients.pop().unwrap().vanish();
    eventually("a place to be free", async || daemon.caller().http("GET", "/", b"").await.is_ok_and(|it| it.0 == 200))
        .await;
}

#[tokio::test]
async fn silent_and_dawdling_connections_are_closed() {
    const TIMEOUT: Duration = Duration::from_secs(1);
    let daemon = Authority::new().start("[connections]\nidle_timeout = '1s'").await;
    let (plain, tls) = (daemon.address(), daemon.tls_address());
    // What is sent at once, and what then again and again.
    let cases: [(&str, &[u8], &[u8]); 8] = [
        (plain, b"", b""),
        (plain, b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n", b""),
        (plain, b"GET / HTTP/1.1\r\nx: ", b"x"),
        (plain, b"PUT /kv/x HTTP/1.1\r\nhost: localhost\r\ncontent-length: 100000\r\n\r\n", b"x"),
        (plain, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b""),
        (plain, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0", b"\0\0\x08\x06\0\0\0\0\0one ping"),
        (tls, b"", b""),
        (tls, b"\x16\x03\x01\x3f\xff", b"\0"),
    ];
    let closed = cases.map(async |(address, opening, drip)| {
        let (began, mut socket) = (Instant::now(), TcpStream::connect(address).await.unwrap());
        socket.write_all(opening).await.unwrap();
        let case = opening.escape_ascii().to_string();
        within(&format!("the end of {case:?}"), async {
            while socket.write_all(drip).await.is_ok() {
                if let Ok(Ok(0) | Err(_)) = tokio::time::timeout(TIMEOUT / 5, socket.read(&mut [0; 4096])).await {
                    break;
                }
            }
        })
        .await;
        assert!(began.elapsed() >= TIMEOUT, "{case:?} was closed early");
    });
    futures_util::future::join_all(closed).await;
}

#[tokio::test]
async fn a_connection_in_use_outlasts_the_idle_timeout() {
    const TIMEOUT: Duration = Duration::from_secs(2);
    let daemon = Daemon::with_settings("connections.idle_timeout = '2s'").await;
    // Neither reconnects. One makes calls, and the other sends data in one call.
    let (calling, sending, blob) = (daemon.client().await, daemon.client().await, Blob::random(50 * 64 * KIB));
    let write = sending.start_write(Vec::new());
    for piece in finished(&blob.upload_name(), 0, &blob.data) {
        calling.capabilities().await;
        write.send(vec![piece]);
        tokio::time::sleep(TIMEOUT * 3 / 50).await;
    }
    assert_eq!(write.close().await.unwrap(), blob.size());
}
