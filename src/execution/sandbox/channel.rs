//! Messages between the sandbox's processes, on a Unix socket. Each has its length in front, and may carry an open file.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, RecvAncillaryMessage, RecvFlags, SendAncillaryMessage, SendFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// The room that one open file takes in a message's control data.
const CONTROL_SIZE: usize = rustix::cmsg_space!(ScmRights(1));

pub struct Channel {
    socket: UnixStream,
}

pub struct Received<T> {
    pub message: T,
    pub file: Option<OwnedFd>,
}

pub fn timespec(time: Duration) -> Timespec {
    Timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() }
}

impl Channel {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket }
    }

    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with_file(message, None)
    }

    pub fn send_with_file(&self, message: &impl Serialize, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let body = bincode::serialize(message).map_err(io::Error::other)?;
        let length = (body.len() as u32).to_le_bytes();
        let frame = [&length[..], &body].concat();

        let mut control_space = [MaybeUninit::uninit(); CONTROL_SIZE];
        let mut control = net::SendAncillaryBuffer::new(&mut control_space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        // The file travels with the first bytes.
        let sent =
            retry_on_intr(|| net::sendmsg(&self.socket, &[IoSlice::new(&frame)], &mut control, SendFlags::NOSIGNAL))?;
        (&self.socket).write_all(&frame[sent..])
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        Ok(self.receive_with_file()?.message)
    }

    pub fn receive_with_file<T: DeserializeOwned>(&self) -> io::Result<Received<T>> {
        let mut length = [0; 4];
        let mut control_space = [MaybeUninit::uninit(); CONTROL_SIZE];
        let mut control = net::RecvAncillaryBuffer::new(&mut control_space);
        let start = retry_on_intr(|| {
            net::recvmsg(&self.socket, &mut [IoSliceMut::new(&mut length)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        if start.bytes == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the sandbox's process has ended"));
        }
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        (&self.socket).read_exact(&mut length[start.bytes..])?;

        let mut body = vec![0; u32::from_le_bytes(length) as usize];
        (&self.socket).read_exact(&mut body)?;
        let message = bincode::deserialize(&body).map_err(io::Error::other)?;
        Ok(Received { message, file })
    }

    /// Waits up to `timeout` for a message, or for the peer to hang up. Returns whether either has happened.
    pub fn is_readable_within(&self, timeout: Duration) -> io::Result<bool> {
        match poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&timespec(timeout))) {
            Ok(ready) => Ok(ready > 0),
            Err(Errno::INTR) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Tells the peer that no more messages will come, and waits until it hangs up or the socket's read timeout passes.
    pub fn close_and_await_peer(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        let _ = io::copy(&mut &self.socket, &mut io::sink());
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
