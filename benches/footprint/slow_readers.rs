//! Peak memory while many clients, each on a connection of its own, read large blobs slowly.

use crate::support::client::Client;
use crate::support::load::Load;
use crate::support::proto::Blob;
use crate::support::report::{Report, Target, mib};
use crate::support::server::{Daemon, Server};
use crate::support::{data, procfs};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::{LocalBoxStream, StreamExt, TryStreamExt};
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HOST};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::cell::Cell;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;
use tokio::net::TcpSocket;
use tokio::time::{sleep, timeout};

const BLOBS: usize = 4;
/// What a reader takes in a second, and about what the network holds for it.
const PACE: u32 = 64 << 10;
/// Readers arrive this far apart, so as not to overflow the listener's backlog.
const ARRIVAL_GAP: Duration = Duration::from_millis(2);
const STAY: Duration = Duration::from_secs(10);
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

#[derive(Clone, Copy, PartialEq)]
enum Stored {
    Plain,
    CompressedByDaemon,
    /// The client chooses the window, and so what each decoder costs the daemon.
    CompressedByClient,
}

#[derive(Clone, Copy)]
enum Protocol {
    Grpc,
    Http,
}

struct Download {
    chunks: LocalBoxStream<'static, Result<Bytes>>,
    compressed: bool,
}

async fn grpc_download(address: SocketAddr, index: usize, blob: &Blob, zstd: bool) -> Result<Download> {
    let name = format!("{}/{}", if zstd { "compressed-blobs/zstd" } else { "blobs" }, blob.digest);
    let responses = Client::new(address, "slow", index, PACE).start_read(index, name).await?;
    Ok(Download { chunks: responses.map_ok(|response| response.data).err_into().boxed_local(), compressed: zstd })
}

async fn http_download(address: SocketAddr, blob: &Blob, zstd: bool) -> Result<Download> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(PACE)?;
    // With loopback's 64 KiB segments, the kernel would queue megabytes for each reader and run out of TCP memory.
    socket2::SockRef::from(&socket).set_tcp_mss(1460)?;
    let stream = TokioIo::new(socket.connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let request = http::Request::get(format!("/cas/{}", blob.digest.hex()))
        .header(HOST, address.to_string())
        .header(ACCEPT_ENCODING, if zstd { "zstd" } else { "identity" });
    let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
    ensure!(response.status().is_success(), "GET was answered with {}", response.status());
    let compressed = response.headers().contains_key(CONTENT_ENCODING);
    Ok(Download { chunks: response.into_body().into_data_stream().err_into().boxed_local(), compressed })
}

/// Of compressed data only the start is checked: a decoder for each reader would take gigabytes.
async fn read_slowly(Download { mut chunks, compressed }: Download, blob: &Blob, served: &Cell<u32>) -> Result<()> {
    let (expected, mut offset) = (if compressed { &ZSTD_MAGIC[..] } else { &blob.data[..] }, 0);
    while let Some(chunk) = chunks.try_next().await? {
        let rest = expected.get(offset..).unwrap_or_default();
        ensure!(rest.starts_with(&chunk) || chunk.starts_with(rest), "a reader got wrong bytes");
        served.set(served.get() + u32::from(offset == 0 && !chunk.is_empty()));
        offset += chunk.len();
        sleep(Duration::from_secs(chunk.len() as u64) / PACE).await;
    }
    anyhow::bail!("a download ended after {offset} bytes")
}

/// Gives the daemon's peak memory, and how many readers got data: keeping them waiting would save memory too.
async fn crowd(server: Server, blobs: &[Blob], readers: usize, protocol: Protocol, zstd: bool) -> Result<(u64, u32)> {
    let (peak_memory, served) = (procfs::watch_memory(server.pid()), Cell::new(0));
    let reader = async |index: usize| {
        sleep(ARRIVAL_GAP * index as u32).await;
        let blob = &blobs[index % blobs.len()];
        let download = match protocol {
            Protocol::Grpc => grpc_download(server.address, index, blob, zstd).await?,
            Protocol::Http => http_download(server.address, blob, zstd).await?,
        };
        read_slowly(download, blob, &served).await
    };
    // Readers are too slow to finish, so only a failure comes before the time is up.
    if let Ok(outcome) = timeout(ARRIVAL_GAP * readers as u32 + STAY, try_join_all((0..readers).map(reader))).await {
        outcome?;
    }
    Ok((peak_memory(), served.get()))
}

async fn daemon_holding(binary: &Path, blobs: &[Blob], stored: Stored) -> Result<Daemon> {
    let settings = if stored == Stored::CompressedByDaemon { "cache.compression = \"zstd\"" } else { "" };
    let daemon = Daemon::new(binary, settings)?;
    let server = daemon.start()?;
    let load = Load::connect(&server, "upload").await?;
    load.untimed(blobs.len(), async |client, op| {
        let blob = &blobs[op];
        if stored != Stored::CompressedByClient {
            return client.write(op, blob).await;
        }
        let data = zstd::encode_all(&blob.data[..], zstd::DEFAULT_COMPRESSION_LEVEL)?;
        client.write_resource(op, &format!("compressed-blobs/zstd/{}", blob.digest), data.into()).await
    })
    .await?;
    server.stop().await?;
    Ok(daemon)
}

pub async fn run(binary: &Path, readers: usize, report: &mut Report) -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    let blobs: Vec<_> = (0..BLOBS).map(data::large_blob).collect();
    for (stored, stored_as) in [
        (Stored::Plain, "stored plain"),
        (Stored::CompressedByDaemon, "stored zstd"),
        (Stored::CompressedByClient, "uploaded zstd"),
    ] {
        let daemon = daemon_holding(binary, &blobs, stored).await?;
        for (protocol, over) in [(Protocol::Grpc, "gRPC"), (Protocol::Http, "HTTP")] {
            for (zstd, read_as) in [(false, "plain"), (true, "zstd")] {
                let name = format!("{readers} slow readers, {stored_as}, read {read_as}, {over}");
                // A new process each time, so that no case inherits another's heap.
                let outcome = crowd(daemon.start()?, &blobs, readers, protocol, zstd).await;
                let (memory, served) = outcome.with_context(|| name.clone())?;
                report.figure(&name, mib(memory), "MiB", Some(Target::AtMost(300.0)));
                // No target: readers that need a decoder take turns.
                if (served as usize) < readers {
                    report.figure(&format!("{name}: served"), served.into(), "", None);
                }
            }
        }
    }
    Ok(())
}
