//! Holds what this node relays for others to its user's `relay_limit`.
//!
//! libp2p's relay has no such limit. But all of a circuit's bytes pass through the one stream that
//! asked for it, and that stream begins by naming the relay's protocol.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent, StreamMuxerExt};
use tokio::time::Sleep;

use super::limit::Pacer;

/// A protocol is agreed on within a stream's first bytes.
const OPENING: usize = 256;

pub struct Throttled<M> {
    muxer: M,
    pacer: Arc<Pacer>,
}

impl<M> Throttled<M> {
    pub fn new(muxer: M, pacer: Arc<Pacer>) -> Self {
        Self { muxer, pacer }
    }
}

impl<M: StreamMuxer<Substream: Unpin> + Unpin> StreamMuxer for Throttled<M> {
    type Substream = Watched<M::Substream>;
    type Error = M::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, M::Error>> {
        self.muxer
            .poll_inbound_unpin(cx)
            .map_ok(|stream| Watched::new(stream, Role::Unknown(Vec::new(), self.pacer.clone())))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, M::Error>> {
        self.muxer.poll_outbound_unpin(cx).map_ok(|stream| Watched::new(stream, Role::Other))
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

enum Role {
    /// With what this node has written so far, which names the protocol that it agreed to.
    Unknown(Vec<u8>, Arc<Pacer>),
    Circuit(Arc<Pacer>),
    Other,
}

pub struct Watched<S> {
    stream: S,
    role: Role,
    /// For reading, and for writing.
    pauses: [Option<Pin<Box<Sleep>>>; 2],
}

impl<S> Watched<S> {
    fn new(stream: S, role: Role) -> Self {
        Self { stream, role, pauses: [None, None] }
    }

    fn paced(
        &mut self,
        way: usize,
        cx: &mut Context<'_>,
        transfer: impl FnOnce(&mut S, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Some(pause) = &mut self.pauses[way] {
            ready!(pause.as_mut().poll(cx));
            self.pauses[way] = None;
        }
        let length = ready!(transfer(&mut self.stream, cx))?;
        if let Role::Circuit(pacer) = &self.role {
            self.pauses[way] =
                pacer.charge(length).map(|until| Box::pin(tokio::time::sleep_until(until)));
        }
        Poll::Ready(Ok(length))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.paced(0, cx, |stream, cx| Pin::new(stream).poll_read(cx, buffer))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let length =
            ready!(self.paced(1, cx, |stream, cx| Pin::new(stream).poll_write(cx, bytes)))?;
        if let Role::Unknown(opening, pacer) = &mut self.role {
            opening.extend(&bytes[..length.min(OPENING)]);
            let hop = libp2p::relay::HOP_PROTOCOL_NAME;
            if opening.windows(hop.as_ref().len()).any(|window| window == hop.as_ref().as_bytes()) {
                self.role = Role::Circuit(pacer.clone());
            } else if opening.len() >= OPENING {
                self.role = Role::Other;
            }
        }
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
