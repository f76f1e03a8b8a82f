//! `cat`: writes a blob to standard output.

use super::client::ClientFlags;
use crate::cache::Digest;
use crate::proto::bytestream::{ReadRequest, byte_stream_client::ByteStreamClient};
use anyhow::Result;
use std::io::Write;

#[derive(clap::Args)]
pub struct Arguments {
    /// HASH/SIZE, or blake3/HASH/SIZE or gitsha1/HASH/SIZE
    #[arg(value_name = "HASH/SIZE")]
    digest: Digest,
    #[command(flatten)]
    client_flags: ClientFlags,
}

pub async fn run(Arguments { digest, client_flags }: Arguments) -> Result<()> {
    let resource_name = format!("{}blobs/{digest}", client_flags.instance().prefix());
    let mut client = ByteStreamClient::new(client_flags.connect().await?);
    let mut pieces = client.read(ReadRequest { resource_name, ..Default::default() }).await?.into_inner();
    let mut out = std::io::stdout().lock();
    while let Some(piece) = pieces.message().await? {
        out.write_all(&piece.data)?;
    }
    Ok(out.flush()?)
}
