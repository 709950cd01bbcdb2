//! Holds the traffic that this node relays for others to the user's `relay_limit`.
//!
//! libp2p's relay has no rate limit. But all of a circuit's bytes pass through the incoming stream
//! that asked for it, and our first bytes on that stream name the relay protocol. So every incoming
//! stream is watched for that name, and is slowed down if it appears.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent, StreamMuxerExt};
use tokio::time::Sleep;

use crate::net::limit::Pacer;

/// A stream's protocol is agreed on within this many bytes from its start.
const NEGOTIATION_BYTES: usize = 256;

/// Wraps a connection's multiplexer, to wrap each of its streams.
pub struct ThrottledMuxer<M> {
    muxer: M,
    pacer: Arc<Pacer>,
}

impl<M> ThrottledMuxer<M> {
    pub fn new(muxer: M, pacer: Arc<Pacer>) -> Self {
        Self { muxer, pacer }
    }
}

impl<M: StreamMuxer<Substream: Unpin> + Unpin> StreamMuxer for ThrottledMuxer<M> {
    type Substream = ThrottledStream<M::Substream>;
    type Error = M::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, M::Error>> {
        let stream = ready!(self.muxer.poll_inbound_unpin(cx))?;
        let role = Role::Unknown { written: Vec::new(), pacer: self.pacer.clone() };
        Poll::Ready(Ok(ThrottledStream::new(stream, role)))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, M::Error>> {
        self.muxer
            .poll_outbound_unpin(cx)
            .map_ok(|stream| ThrottledStream::new(stream, Role::Other))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), M::Error>> {
        self.muxer.poll_close_unpin(cx)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, M::Error>> {
        self.muxer.poll_unpin(cx)
    }
}

/// What a stream is used for.
enum Role {
    /// The protocol is still being negotiated. `written` is what this node has sent so far.
    Unknown { written: Vec<u8>, pacer: Arc<Pacer> },
    /// It carries a relay circuit, and is throttled.
    Circuit(Arc<Pacer>),
    /// It carries anything else, and is left alone.
    Other,
}

impl Role {
    /// Looks for the name of the relay protocol in the first bytes that this node writes.
    fn observe_write(&mut self, bytes: &[u8]) {
        let Self::Unknown { written, pacer } = self else { return };
        written.extend(&bytes[..bytes.len().min(NEGOTIATION_BYTES)]);
        let protocol = libp2p::relay::HOP_PROTOCOL_NAME;
        let name = protocol.as_ref().as_bytes();
        if written.windows(name.len()).any(|window| window == name) {
            *self = Self::Circuit(pacer.clone());
        } else if written.len() >= NEGOTIATION_BYTES {
            *self = Self::Other;
        }
    }
}

enum Direction {
    Read,
    Write,
}

/// A wait that must end before more bytes may move.
type Pause = Option<Pin<Box<Sleep>>>;

pub struct ThrottledStream<S> {
    stream: S,
    role: Role,
    read_pause: Pause,
    write_pause: Pause,
}

impl<S> ThrottledStream<S> {
    fn new(stream: S, role: Role) -> Self {
        Self { stream, role, read_pause: None, write_pause: None }
    }

    /// Waits out the pause for the last transfer, makes this one, and starts the pause for it.
    fn poll_paced(
        &mut self,
        direction: Direction,
        cx: &mut Context<'_>,
        transfer: impl FnOnce(&mut S, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let pause = match direction {
            Direction::Read => &mut self.read_pause,
            Direction::Write => &mut self.write_pause,
        };
        if let Some(sleep) = pause {
            ready!(sleep.as_mut().poll(cx));
            *pause = None;
        }
        let length = ready!(transfer(&mut self.stream, cx))?;
        if let Role::Circuit(pacer) = &self.role {
            *pause = pacer.charge(length).map(|until| Box::pin(tokio::time::sleep_until(until)));
        }
        Poll::Ready(Ok(length))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ThrottledStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_paced(Direction::Read, cx, |stream, cx| Pin::new(stream).poll_read(cx, buffer))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ThrottledStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = self
            .poll_paced(Direction::Write, cx, |stream, cx| Pin::new(stream).poll_write(cx, bytes));
        let length = ready!(written)?;
        self.role.observe_write(&bytes[..length]);
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
