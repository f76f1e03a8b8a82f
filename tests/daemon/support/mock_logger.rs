//! A CompletedActionLogger to forward to. It keeps its port through an outage, so nothing else can take that over.

use super::buildbarn::{CompletedAction, METHOD};
use super::{ANY_PORT, Status, eventually};
use futures_util::StreamExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tonic::{Request, Response, Streaming};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Up,
    /// Receives, and acknowledges nothing.
    Silent,
    /// Hangs up on every connection.
    Down,
}

type Received = Arc<Mutex<Vec<CompletedAction>>>;

pub struct MockLogger {
    pub url: String,
    mode: watch::Sender<Mode>,
    received: Received,
}

impl MockLogger {
    pub async fn start(mode: Mode) -> Self {
        let listener = TcpListener::bind(ANY_PORT).await.unwrap();
        let url = format!("grpc://{}", listener.local_addr().unwrap());
        let logger = Self { url, mode: watch::Sender::new(mode), received: Received::default() };
        let (modes, received) = (logger.mode.subscribe(), logger.received.clone());
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(serve(socket, modes.clone(), received.clone()));
            }
        });
        logger
    }

    /// Also cuts the connections that are open.
    pub fn switch(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    /// All that arrived since the last call, once `last` has.
    pub async fn take_through(&self, last: &CompletedAction) -> Vec<CompletedAction> {
        let arrived = async || self.received.lock().unwrap().iter().any(|record| record.uuid == last.uuid);
        eventually("a record to be forwarded", arrived).await;
        std::mem::take(&mut self.received.lock().unwrap())
    }
}

async fn serve(socket: TcpStream, mut modes: watch::Receiver<Mode>, received: Received) {
    let mode = *modes.borrow_and_update();
    if mode == Mode::Down {
        return;
    }
    socket.set_nodelay(true).unwrap();
    let method = tower::service_fn(move |request: Request<Streaming<CompletedAction>>| {
        let received = received.clone();
        let acks = request.into_inner().filter_map(move |record| {
            let ack = record.map(|record| received.lock().unwrap().push(record));
            std::future::ready((mode == Mode::Up).then_some(ack))
        });
        std::future::ready(Ok::<_, Status>(Response::new(acks)))
    });
    let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
        assert_eq!(request.uri().path(), METHOD);
        let (method, codec) = (method.clone(), tonic_prost::ProstCodec::<(), CompletedAction>::default());
        let mut grpc = tonic::server::Grpc::new(codec).max_decoding_message_size(usize::MAX);
        async move { Ok::<_, Infallible>(grpc.streaming(method, request).await) }
    });
    let http2 = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    tokio::select! {
        _ = http2.serve_connection(TokioIo::new(socket), service) => {}
        _ = modes.changed() => {}
    }
}
