//! Has a TCP connection read and write in large pieces.
//!
//! Yamux flushes after every 16 KiB, and the ciphers read 4 or 8 KiB at a time. Each of those
//! would be a system call, and each write would wake the other end.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

/// About so many bytes are read, or gathered for writing, at a time.
const BATCH: usize = 128 << 10;

/// It has buffers only while they hold bytes, so an idle connection costs no memory.
pub struct Batching {
    socket: TcpStream,
    incoming: Buffer,
    outgoing: Buffer,
    /// Bytes have been written since a flush was last asked for.
    is_growing: bool,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    /// How many of them have been passed on.
    start: usize,
}

impl Buffer {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
        if self.rest().is_empty() {
            *self = Self::default();
        }
    }
}

impl Batching {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket, incoming: Buffer::default(), outgoing: Buffer::default(), is_growing: false }
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.outgoing.rest().is_empty() {
            let socket = Pin::new(&mut self.socket);
            match ready!(tokio::io::AsyncWrite::poll_write(socket, context, self.outgoing.rest()))?
            {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                sent => self.outgoing.consume(sent),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_receive(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.socket.poll_read_ready(context))?;
        let mut bytes = Vec::with_capacity(BATCH);
        ready!(tokio_util::io::poll_read_buf(Pin::new(&mut self.socket), context, &mut bytes))?;
        self.incoming = Buffer { bytes, start: 0 };
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Batching {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        into: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.incoming.rest().is_empty() {
            // A caller that turns to reading has no more to write, and may not flush again. If
            // the connection has broken, the next write says so.
            let _ = self.poll_send(context);
            ready!(self.poll_receive(context))?;
        }
        let length = into.len().min(self.incoming.rest().len());
        into[..length].copy_from_slice(&self.incoming.rest()[..length]);
        self.incoming.consume(length);
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for Batching {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if self.outgoing.bytes.len() >= BATCH {
            ready!(self.poll_send(context))?;
        }
        let bytes = &mut self.outgoing.bytes;
        let before = bytes.len();
        bytes.reserve_exact(2 * BATCH - before);
        for piece in pieces {
            bytes.extend_from_slice(&piece[..piece.len().min(2 * BATCH - bytes.len())]);
        }
        let written = bytes.len() - before;
        self.is_growing = true;
        Poll::Ready(Ok(written))
    }

    /// The first call after a write only asks to be called again, so that more can be written
    /// first. No time is waited for.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.is_growing) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.poll_send(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        tokio::io::AsyncWrite::poll_shutdown(Pin::new(&mut self.socket), context)
    }
}

#[cfg(test)]
mod tests {
    use futures::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::format::seeded_bytes;

    async fn pair() -> (Batching, Batching) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Batching::new(near), Batching::new(listener.accept().await.unwrap().0))
    }

    #[tokio::test]
    async fn writes_of_any_length_arrive_whole_and_end_with_the_close() {
        let (mut near, mut far) = pair().await;
        let sent = seeded_bytes(1, 9 << 20);
        let send = async {
            let (small, large) = sent.split_at(1 << 20);
            for piece in small.chunks(999).chain(large.chunks(3 * BATCH + 1)) {
                near.write_all(piece).await.unwrap();
            }
            near.close().await.unwrap();
        };
        let mut received = Vec::new();
        tokio::join!(send, far.read_to_end(&mut received)).1.unwrap();
        assert!(received == sent);
    }

    #[tokio::test]
    async fn waiting_for_an_answer_sends_the_question() {
        let (mut near, mut far) = pair().await;
        near.write_all(b"?").await.unwrap();
        let answer = async {
            far.read_exact(&mut [0]).await.unwrap();
            far.write_all(b"!").await.unwrap();
            far.flush().await.unwrap();
        };
        let mut heard = [0];
        tokio::join!(answer, near.read_exact(&mut heard)).1.unwrap();
        assert_eq!(&heard, b"!");
    }
}
