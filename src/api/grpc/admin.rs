//! Our own Admin service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::base::background::to_the_end;
use crate::proto::buildyard::{
    BackupPiece, BackupRequest, CreatedToken, ListTokensRequest, RevokeTokenRequest, Token, TokenRevoked, Tokens,
};
use futures_util::stream;
use std::cell::Cell;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use tokio::sync::mpsc;
use tonic::Status;

const PIECE: usize = 256 << 10;

pub async fn create_token(api: Arc<Api>, mut call: Call) -> Reply {
    let token: Token = call.only_message().await?;
    to_the_end(async move {
        let (name, allow) = (token.name.clone(), token.allow.join(","));
        let secret = api.access.tokens.create(token).await?;
        tracing::info!(name, allow, by = call.caller.name, "created a token");
        framing::reply(&CreatedToken { secret, warnings: api.access.warning().into_iter().collect() })
    })
    .await
}

pub async fn list_tokens(api: Arc<Api>, mut call: Call) -> Reply {
    let ListTokensRequest {} = call.only_message().await?;
    framing::reply(&Tokens { tokens: api.access.tokens.list() })
}

pub async fn revoke_token(api: Arc<Api>, mut call: Call) -> Reply {
    let RevokeTokenRequest { name } = call.only_message().await?;
    to_the_end(async move {
        api.access.tokens.revoke(name.clone()).await?;
        tracing::info!(name, by = call.caller.name, "revoked a token");
        framing::reply(&TokenRevoked {})
    })
    .await
}

struct Pieces<F>(F);

impl<F: FnMut(&[u8]) -> io::Result<()>> Write for Pieces<F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let piece = &data[..data.len().min(PIECE)];
        self.0(piece).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub async fn backup(api: Arc<Api>, mut call: Call) -> Reply {
    let BackupRequest {} = call.only_message().await?;
    let turn =
        api.backing_up.clone().try_lock_owned().map_err(|_| Status::unavailable("another backup is under way"))?;
    let (sender, mut pieces) = mpsc::channel(4);
    let write = move || {
        api.history.flush_traffic();
        let progress = Cell::new((0, 0));
        let send = |data: &[u8]| {
            let (events, total_events) = progress.get();
            let piece =
                Framed::message(&BackupPiece { data: data.to_vec().into(), events, total_events, damaged_events: 0 });
            let is_wanted = !api.stopping.is_cancelled()
                && call.caller.require_unrevoked().is_ok()
                && sender.blocking_send(Ok(piece)).is_ok();
            if is_wanted { Ok(()) } else { Err(io::Error::other("the backup was broken off")) }
        };
        let outcome = api
            .store
            .back_up(BufWriter::with_capacity(PIECE, Pieces(send)), &|done, total| progress.set((done, total)));
        drop(turn);
        match outcome {
            Ok(damaged_events) => {
                let (events, total_events) = progress.get();
                tracing::info!(events, damaged_events, by = call.caller.name, "made a backup");
                let _ = sender.blocking_send(Ok(Framed::message(&BackupPiece {
                    data: Default::default(),
                    events,
                    total_events,
                    damaged_events,
                })));
            }
            // The client may have gone.
            Err(error) => drop(sender.blocking_send(Err(error.into()))),
        }
    };
    std::thread::Builder::new().name("backup".into()).spawn(write)?;
    framing::reply_stream(stream::poll_fn(move |context| pieces.poll_recv(context)))
}
