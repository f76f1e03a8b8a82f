//! Bare HTTP/2, for orders of frames that real clients produce only by chance.

use super::{Message, within};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufStream};
use tokio::net::TcpStream;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

/// Keeps no account of flow control, so it suits small messages only. A GOAWAY fails the test.
pub struct Connection {
    socket: BufStream<TcpStream>,
    next_stream: u32,
}

impl Connection {
    pub async fn open(address: &str) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let mut connection = Self { socket: BufStream::new(socket), next_stream: 1 };
        connection.socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
        connection.send(SETTINGS, 0, 0, &[]).await;
        connection
    }

    pub async fn ping(&mut self, number: u64) {
        self.send(PING, 0, 0, &number.to_be_bytes()).await;
        loop {
            let frame = self.receive().await;
            if frame.kind == PING && frame.flags & ACK != 0 {
                return assert_eq!(frame.payload, number.to_be_bytes());
            }
        }
    }

    /// Returns the stream's number.
    pub async fn start_call(&mut self, path: &str) -> u32 {
        let mut block = Vec::new();
        for (name, value) in [
            (":method", "POST"),
            (":scheme", "http"),
            (":authority", "localhost"),
            (":path", path),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
        ] {
            // HPACK's plainest form: a literal that is not indexed.
            block.extend([&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat());
        }
        let stream = self.next_stream;
        self.next_stream += 2;
        self.send(HEADERS, END_HEADERS, stream, &block).await;
        stream
    }

    pub async fn send_message(&mut self, stream: u32, message: &impl Message, last: bool) {
        let body = message.encode_to_vec();
        let payload = [&[0][..], &(body.len() as u32).to_be_bytes(), &body].concat();
        self.send(DATA, if last { END_STREAM } else { 0 }, stream, &payload).await;
    }

    /// The one message that a successful call answers with.
    pub async fn reply<T: Message + Default>(&mut self, stream: u32) -> T {
        let mut body = Vec::new();
        loop {
            let frame = self.receive().await;
            if frame.stream == stream && frame.kind == DATA {
                body.extend(frame.payload);
            } else if frame.stream == stream && frame.kind == HEADERS && frame.flags & END_STREAM != 0 {
                return T::decode(body.get(5..).expect("a reply, not an error")).unwrap();
            }
        }
    }

    async fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let frame = [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload];
        self.socket.write_all(&frame.concat()).await.expect("an open connection");
    }

    async fn receive(&mut self) -> Frame {
        self.socket.flush().await.expect("an open connection");
        let mut head = [0; 9];
        within("a frame", self.socket.read_exact(&mut head)).await.expect("an open connection");
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        self.socket.read_exact(&mut payload).await.unwrap();
        let (kind, flags, stream) = (head[3], head[4], u32::from_be_bytes(head[5..].try_into().unwrap()));
        match kind {
            GOAWAY => panic!("GOAWAY after {} calls: {}", self.next_stream / 2, payload.escape_ascii()),
            SETTINGS | PING if flags & ACK == 0 => {
                self.send(kind, ACK, 0, if kind == PING { &payload } else { &[] }).await;
            }
            _ => {}
        }
        Frame { kind, flags, stream, payload }
    }
}
