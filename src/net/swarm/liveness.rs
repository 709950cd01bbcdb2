//! Ends connections whose other end has gone, on every transport.
//!
//! libp2p leaves such a connection open for up to a quarter of an hour, and even closing it can
//! hang. So each connection's multiplexer is wrapped, and fails once the peer is silent for too
//! long. Any byte on any stream counts as a sign of life, so a slow or busy line is never cut.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::PeerId;
use libp2p::core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

/// Pings make even an idle peer say something this often.
pub const PING_INTERVAL: Duration = Duration::from_secs(15);
const LONGEST_SILENCE: Duration = Duration::from_secs(40);
/// A new stream is answered by the peer's network task, with no disk involved, within this long,
/// unless the line is slow.
const ANSWER_TIME: Duration = Duration::from_secs(6);
/// If we were held up ourselves, an answer may be waiting unread, so there is a second look.
const SECOND_LOOK: Duration = Duration::from_secs(1);
/// A write of this size shows a transfer, behind whose bytes a new stream may have to queue.
const BULK_BYTES: usize = 4096;

/// The recent traffic of one connection.
struct Pulse {
    heard: Instant,
    /// When we opened the first stream since then.
    asked: Option<Instant>,
    sent_bulk: Option<Instant>,
    /// How long the last stream that we opened took to be answered.
    round_trip: Option<Duration>,
    /// The same on any connection to this peer. It stands in while this one has not been measured,
    /// so a peer that dies early gets no longer than its line needs.
    peers_round_trip: Arc<Mutex<Option<Duration>>>,
}

impl Pulse {
    fn hear(&mut self) {
        self.heard = Instant::now();
        self.asked = None;
    }

    fn measure(&mut self, round_trip: Duration) {
        self.round_trip = Some(round_trip);
        *self.peers_round_trip.lock() = Some(round_trip);
    }

    /// Other people's traffic can keep many seconds of queue on a home's line.
    fn answer_time(&self) -> Duration {
        let measured = |trip: Duration| (3 * trip).clamp(ANSWER_TIME, LONGEST_SILENCE);
        self.round_trip.or(*self.peers_round_trip.lock()).map_or(LONGEST_SILENCE, measured)
    }

    fn deadline(&self) -> Instant {
        let is_idle = |at: &Instant| self.sent_bulk.is_none_or(|sent| *at - sent > LONGEST_SILENCE);
        let for_answer = self.asked.filter(is_idle).map(|at| at + self.answer_time());
        for_answer.into_iter().fold(self.heard + LONGEST_SILENCE, Instant::min)
    }
}

/// The pulses of all open connections.
#[derive(Default)]
pub struct Pulses(BTreeMap<PeerId, Vec<Weak<Mutex<Pulse>>>>);

impl Pulses {
    pub fn watch(&mut self, peer: PeerId, muxer: StreamMuxerBox) -> WatchedMuxer {
        self.0.retain(|_, pulses| {
            pulses.retain(|pulse| pulse.strong_count() > 0);
            !pulses.is_empty()
        });
        // The line has just carried a handshake, so an old transfer no longer explains a silence.
        // A peer that has restarted would otherwise be called down its dead connection for long.
        self.of(peer).for_each(|older| older.lock().sent_bulk = None);
        let shared = self.of(peer).next().map(|older| older.lock().peers_round_trip.clone());
        let pulse = Pulse {
            heard: Instant::now(),
            asked: None,
            sent_bulk: None,
            round_trip: None,
            peers_round_trip: shared.unwrap_or_default(),
        };
        let pulse = Arc::new(Mutex::new(pulse));
        self.0.entry(peer).or_default().push(Arc::downgrade(&pulse));
        WatchedMuxer { muxer, pulse, timer: Box::pin(sleep(LONGEST_SILENCE)), is_overdue: false }
    }

    fn of(&self, peer: PeerId) -> impl Iterator<Item = Arc<Mutex<Pulse>>> {
        self.0.get(&peer).into_iter().flatten().filter_map(Weak::upgrade)
    }

    pub fn has_heard(&self, peer: PeerId, since: Instant) -> bool {
        self.of(peer).any(|pulse| pulse.lock().heard >= since)
    }

    /// How long the peer may take to answer a new stream.
    pub fn answer_time(&self, peer: PeerId) -> Duration {
        self.of(peer).map(|pulse| pulse.lock().answer_time()).max().unwrap_or(ANSWER_TIME)
    }
}

pub struct WatchedMuxer {
    muxer: StreamMuxerBox,
    pulse: Arc<Mutex<Pulse>>,
    timer: Pin<Box<Sleep>>,
    /// The deadline has passed, and the timer runs until the second look.
    is_overdue: bool,
}

impl WatchedMuxer {
    fn watched(&self, stream: SubstreamBox) -> WatchedStream {
        WatchedStream { stream, pulse: self.pulse.clone(), opened: None }
    }

    fn poll_death(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            let deadline = self.pulse.lock().deadline();
            if deadline < self.timer.deadline() && !self.is_overdue {
                self.timer.as_mut().reset(deadline);
            }
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            if deadline <= now && self.is_overdue {
                return Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, "it fell silent"));
            }
            self.is_overdue = deadline <= now;
            self.timer.as_mut().reset(if self.is_overdue { now + SECOND_LOOK } else { deadline });
        }
    }
}

impl StreamMuxer for WatchedMuxer {
    type Substream = WatchedStream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<WatchedStream>> {
        self.muxer.poll_inbound_unpin(cx).map_ok(|stream| self.watched(stream))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<io::Result<WatchedStream>> {
        let stream = ready!(self.muxer.poll_outbound_unpin(cx))?;
        self.pulse.lock().asked.get_or_insert_with(Instant::now);
        Poll::Ready(Ok(WatchedStream { opened: Some(Instant::now()), ..self.watched(stream) }))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        match self.muxer.poll_close_unpin(cx) {
            Poll::Pending => self.poll_death(cx).map(Err),
            closed => closed,
        }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<StreamMuxerEvent>> {
        match self.muxer.poll_unpin(cx) {
            Poll::Pending => self.poll_death(cx).map(Err),
            event => event,
        }
    }
}

pub struct WatchedStream {
    stream: SubstreamBox,
    pulse: Arc<Mutex<Pulse>>,
    /// When we opened it, until it is answered.
    opened: Option<Instant>,
}

impl AsyncRead for WatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if length > 0 {
            let round_trip = self.opened.take().map(|opened| opened.elapsed());
            let mut pulse = self.pulse.lock();
            pulse.hear();
            round_trip.into_iter().for_each(|trip| pulse.measure(trip));
        }
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for WatchedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes))?;
        if length >= BULK_BYTES {
            self.pulse.lock().sent_bulk = Some(Instant::now());
        }
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncWriteExt;
    use futures::future::poll_fn;
    use libp2p::core::upgrade::OutboundConnectionUpgrade;
    use libp2p::yamux;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;

    /// How many seconds a connection lasts whose other end says nothing, if we send so many bytes.
    async fn seconds_until_death(sent: Option<usize>, round_trip_seconds: Option<u64>) -> u64 {
        let (near, _far) = tokio::io::duplex(1 << 20);
        let muxer = yamux::Config::default().upgrade_outbound(near.compat(), "").await.unwrap();
        let mut muxer = Pulses::default().watch(PeerId::random(), StreamMuxerBox::new(muxer));
        muxer.pulse.lock().round_trip = round_trip_seconds.map(Duration::from_secs);
        let began = Instant::now();
        if let Some(length) = sent {
            let mut stream = poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.unwrap();
            stream.write_all(&vec![0; length]).await.unwrap();
        }
        let error = poll_fn(|cx| muxer.poll_unpin(cx)).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        began.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_connection_ends_soonest_when_asked_and_not_busy() {
        assert_eq!(seconds_until_death(None, Some(0)).await, 41);
        assert_eq!(seconds_until_death(Some(30), Some(0)).await, 7);
        assert_eq!(seconds_until_death(Some(10_000), Some(0)).await, 41);
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_no_longer_excuses_silence_once_the_peer_has_connected_again() {
        let (mut pulses, peer) = (Pulses::default(), PeerId::random());
        let mut connect = async || {
            let (near, _) = tokio::io::duplex(1);
            let muxer = yamux::Config::default().upgrade_outbound(near.compat(), "").await.unwrap();
            pulses.watch(peer, StreamMuxerBox::new(muxer))
        };
        let old = connect().await;
        let now = Instant::now();
        old.pulse.lock().asked = Some(now);
        old.pulse.lock().sent_bulk = Some(now);
        old.pulse.lock().measure(Duration::ZERO);
        assert_eq!(old.pulse.lock().deadline(), now + LONGEST_SILENCE);
        let new = connect().await;
        assert_eq!(new.pulse.lock().answer_time(), ANSWER_TIME);
        assert_eq!(old.pulse.lock().deadline(), now + ANSWER_TIME);
        // Connections that are made at once learn from whichever is answered.
        old.pulse.lock().measure(Duration::from_secs(4));
        assert_eq!(new.pulse.lock().answer_time(), Duration::from_secs(12));
    }

    #[tokio::test(start_paused = true)]
    async fn a_line_that_is_slow_or_not_yet_measured_gets_longer() {
        assert_eq!(seconds_until_death(Some(30), Some(8)).await, 25);
        assert_eq!(seconds_until_death(Some(30), None).await, 41);
    }
}
