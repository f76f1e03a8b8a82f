//! Our own Daemon and Admin services: the status, tokens and backups.

use super::call::Call;
use super::framing::{Framed, ResponseStream};
use crate::access::Caller;
use crate::api::Api;
use crate::base::background::to_the_end;
use crate::base::size::KIB;
use crate::proto::buildyard::{
    BackupPiece, BackupRequest, CreatedToken, DaemonStatus, GetStatusRequest, ListTokensRequest, RevokeTokenRequest,
    Token, TokenRevoked, Tokens,
};
use bytes::Bytes;
use futures_util::stream;
use std::cell::Cell;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use tokio::sync::{OwnedMutexGuard, mpsc};
use tonic::Status;

const MAX_PIECE_SIZE: usize = 256 * KIB as usize;
/// A backup runs ahead of its client by at most this many pieces.
const MAX_UNSENT_PIECES: usize = 4;

pub async fn get_status(api: Arc<Api>, call: Call, _: GetStatusRequest) -> Result<DaemonStatus, Status> {
    Ok(api.status(&call.caller).await)
}

pub async fn create_token(api: Arc<Api>, call: Call, token: Token) -> Result<CreatedToken, Status> {
    to_the_end(async move {
        let name = token.name.clone();
        let allow = token.allow.join(",");
        let secret = api.access.tokens.create(token).await?;
        tracing::info!(name, allow, by = call.caller.name, "created a token");
        Ok(CreatedToken { secret, warnings: api.access.warning().into_iter().collect() })
    })
    .await
}

pub async fn list_tokens(api: Arc<Api>, _: Call, _: ListTokensRequest) -> Result<Tokens, Status> {
    Ok(Tokens { tokens: api.access.tokens.list() })
}

pub async fn revoke_token(api: Arc<Api>, call: Call, request: RevokeTokenRequest) -> Result<TokenRevoked, Status> {
    to_the_end(async move {
        api.access.tokens.revoke(request.name.clone()).await?;
        tracing::info!(name = request.name, by = call.caller.name, "revoked a token");
        Ok(TokenRevoked {})
    })
    .await
}

pub async fn backup(
    api: Arc<Api>,
    call: Call,
    _: BackupRequest,
) -> Result<impl ResponseStream<Framed<BackupPiece>>, Status> {
    let Ok(permit) = api.backup_lock.clone().try_lock_owned() else {
        return Err(Status::unavailable("another backup is under way"));
    };
    let (sender, mut pieces) = mpsc::channel(MAX_UNSENT_PIECES);
    let backup = Backup { api, caller: call.caller, sender, progress: Cell::default() };
    std::thread::Builder::new().name("backup".into()).spawn(move || backup.run(permit))?;
    Ok(stream::poll_fn(move |context| pieces.poll_recv(context)))
}

#[derive(Clone, Copy, Default)]
struct BackupProgress {
    events: u64,
    total_events: u64,
}

/// A backup that a thread of its own writes to a client. Each write becomes one piece.
struct Backup {
    api: Arc<Api>,
    caller: Arc<Caller>,
    sender: mpsc::Sender<Result<Framed<BackupPiece>, Status>>,
    progress: Cell<BackupProgress>,
}

impl Backup {
    /// Sends the backup, and then a last piece without data or the error. `permit` is given back before that, so that
    /// the client can start another backup at once.
    fn run(&self, permit: OwnedMutexGuard<()>) {
        self.api.history.flush_traffic();
        let note_progress = |events, total_events| self.progress.set(BackupProgress { events, total_events });
        let outcome = self.api.store.back_up(BufWriter::with_capacity(MAX_PIECE_SIZE, self), &note_progress);
        drop(permit);
        let last_message = match outcome {
            Ok(damaged_events) => {
                let events = self.progress.get().events;
                tracing::info!(events, damaged_events, by = self.caller.name, "made a backup");
                Ok(self.piece(&[], damaged_events))
            }
            Err(error) => Err(error.into()),
        };
        // The client may have gone.
        let _ = self.sender.blocking_send(last_message);
    }

    fn piece(&self, data: &[u8], damaged_events: u64) -> Framed<BackupPiece> {
        let BackupProgress { events, total_events } = self.progress.get();
        Framed::encode(&BackupPiece { data: Bytes::copy_from_slice(data), events, total_events, damaged_events })
    }
}

impl Write for &Backup {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let broken_off = || io::Error::other("the backup was broken off");
        if self.api.is_stopping() || self.caller.require_unrevoked().is_err() {
            return Err(broken_off());
        }
        let length = data.len().min(MAX_PIECE_SIZE);
        let piece = self.piece(&data[..length], 0);
        self.sender.blocking_send(Ok(piece)).map_err(|_| broken_off())?;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
