//! The kinds of socket that a connection can be.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    ControlMessage, MsgFlags, SockaddrStorage, getpeername, getsockname, recv, send, sendmsg,
};
use percent_encoding::{CONTROLS, percent_encode};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use crate::busy;

/// How long a peer that is being cut off may go on sending, so that it can still read why.
const LINGER: Duration = Duration::from_secs(1);
/// The most that is read at once during a long script.
const BUSY_READ_BYTES: usize = 4 << 10;

/// A Unix, TCP or TLS connection.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    fn socket(&self) -> BorrowedFd<'_>;

    /// Writes, passing descriptors with the first byte.
    fn poll_write_with(
        &self,
        _context: &mut Context<'_>,
        _bytes: &[u8],
        _descriptors: &[OwnedFd; 2],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Err(io::ErrorKind::Unsupported.into()))
    }
}

impl Stream for TcpStream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

#[cfg(feature = "tls")]
impl Stream for tokio_rustls::server::TlsStream<Box<dyn Stream>> {
    fn socket(&self) -> BorrowedFd<'_> {
        self.get_ref().0.socket()
    }
}

impl Stream for UnixStream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }

    fn poll_write_with(
        &self,
        context: &mut Context<'_>,
        bytes: &[u8],
        descriptors: &[OwnedFd; 2],
    ) -> Poll<io::Result<usize>> {
        let descriptors = descriptors.each_ref().map(AsRawFd::as_raw_fd);
        let (bytes, rights) = ([IoSlice::new(bytes)], [ControlMessage::ScmRights(&descriptors)]);
        let send =
            || Ok(sendmsg::<()>(self.as_raw_fd(), &bytes, &rights, MsgFlags::MSG_NOSIGNAL, None)?);
        loop {
            ready!(self.poll_write_ready(context))?;
            match self.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }
}

/// A socket that also works while the runtime stands still, and so reports none as ready. See [`busy`].
pub struct Unprompted<S>(pub S);

impl<S: Stream> Stream for Unprompted<S> {
    fn socket(&self) -> BorrowedFd<'_> {
        self.0.socket()
    }

    fn poll_write_with(
        &self,
        context: &mut Context<'_>,
        bytes: &[u8],
        descriptors: &[OwnedFd; 2],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_write_with(context, bytes, descriptors)
    }
}

impl<S: Stream> AsyncRead for Unprompted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !busy::is_on() {
            return Pin::new(&mut self.0).poll_read(context, buffer);
        }
        let room = buffer.initialize_unfilled_to(buffer.remaining().min(BUSY_READ_BYTES));
        let read = recv(self.socket().as_raw_fd(), room, MsgFlags::empty());
        unless_blocked(read).map_ok(|count| buffer.advance(count))
    }
}

impl<S: Stream> AsyncWrite for Unprompted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !busy::is_on() {
            return Pin::new(&mut self.0).poll_write(context, bytes);
        }
        unless_blocked(send(self.socket().as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match parts.iter().find(|part| !part.is_empty()) {
            Some(first) if busy::is_on() => self.poll_write(context, first),
            _ => Pin::new(&mut self.0).poll_write_vectored(context, parts),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

fn unless_blocked(result: nix::Result<usize>) -> Poll<io::Result<usize>> {
    match result {
        Err(nix::Error::EAGAIN | nix::Error::EINTR) => Poll::Pending,
        result => Poll::Ready(Ok(result?)),
    }
}

/// The peer's address and ours, each as `host:port` with no space or control character. Both are `path:0` on a
/// Unix socket, as in Redis.
pub fn addresses(socket: BorrowedFd<'_>) -> [String; 2] {
    let on_network = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|it| SocketAddr::V4((*it).into()));
        v4.or_else(|| address.as_sockaddr_in6().map(|it| SocketAddr::V6((*it).into())))
    };
    let ours = getsockname::<SockaddrStorage>(socket.as_raw_fd()).ok();
    if let Some(path) = ours.as_ref().and_then(|it| it.as_unix_addr()?.path()) {
        const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b' ');
        let address = format!("{}:0", percent_encode(path.as_os_str().as_bytes(), ESCAPED));
        return [address.clone(), address];
    }
    [getpeername(socket.as_raw_fd()).ok(), ours]
        .map(|address| address.and_then(on_network).map_or("?:0".into(), |it| it.to_string()))
}

/// Whether the peer has closed its end, even if what it sent before is still unread.
pub fn has_hung_up(socket: BorrowedFd<'_>) -> bool {
    let hang_up = PollFlags::from_bits_retain(libc::POLLRDHUP);
    poll(&mut [PollFd::new(socket, hang_up)], PollTimeout::ZERO) == Ok(1)
}

/// Ends the connection. If it `lingers`, what the peer still sends is read and dropped for a while.
pub async fn close(mut stream: Box<dyn Stream>, lingers: bool) {
    let closing = async {
        if stream.shutdown().await.is_ok() && lingers {
            let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        }
    };
    let _ = tokio::time::timeout(LINGER, closing).await;
}
