//! A network in memory. A partition silently holds bytes back, and delivers them late.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::faulty::{self, Fault};
use crate::format::{Installation, code::Contact};
use crate::net::{NetError, Stream, Transport, handle::Event};

const BUFFER: usize = 16 << 10;

/// The state of the network, which all machines share and tests change.
#[derive(Default)]
pub struct Network {
    /// Where to deliver new streams, for each running daemon.
    pub listeners: BTreeMap<Installation, mpsc::Sender<Event>>,
    /// Nodes that reach nobody, and that nobody reaches.
    pub isolated: BTreeSet<Installation>,
    /// Pairs that do not reach each other.
    pub severed: BTreeSet<(Installation, Installation)>,
    /// The nodes that answer wrongly, and how.
    pub faults: BTreeMap<Installation, Fault>,
    pub latency: Duration,
    /// Bytes carried from each node.
    pub carried: BTreeMap<Installation, u64>,
    /// Bytes a second on each stream to or from a node, where that is limited.
    pub speeds: BTreeMap<Installation, f64>,
    /// The home connection that all streams of a node share, where it has one.
    pub lines: BTreeMap<Installation, Line>,
}

#[derive(Clone, Copy)]
pub struct Line {
    up: Lane,
    down: Lane,
}

/// One direction of a line.
#[derive(Clone, Copy)]
struct Lane {
    bytes_per_second: f64,
    free_at: Instant,
}

impl Line {
    pub fn new(up: f64, down: f64) -> Self {
        let lane = |bytes_per_second| Lane { bytes_per_second, free_at: Instant::now() };
        Self { up: lane(up), down: lane(down) }
    }
}

impl Lane {
    /// Returns how long it takes until `length` more bytes have passed.
    fn queue(&mut self, length: usize) -> Duration {
        let now = Instant::now();
        let time = Duration::from_secs_f64(length as f64 / self.bytes_per_second);
        self.free_at = self.free_at.max(now) + time;
        self.free_at - now
    }
}

impl Network {
    pub fn is_blocked(&self, a: Installation, b: Installation) -> bool {
        self.isolated.contains(&a)
            || self.isolated.contains(&b)
            || self.severed.contains(&(a, b))
            || self.severed.contains(&(b, a))
    }
}

/// One node's access to the network.
#[derive(Clone)]
pub struct Socket {
    pub network: Arc<Mutex<Network>>,
    pub me: Installation,
}

impl Socket {
    /// Copies one direction of a stream, subject to latency, speed limits and partitions.
    async fn carry(
        self,
        to: Installation,
        mut from: impl AsyncRead + Unpin,
        mut into: impl AsyncWrite + Unpin,
    ) {
        let mut buffer = vec![0; BUFFER];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let delay = {
                let mut network = self.network.lock();
                let up = network.lines.get_mut(&self.me).map(|line| line.up.queue(length));
                let down = network.lines.get_mut(&to).map(|line| line.down.queue(length));
                let on_lines = up.max(down).unwrap_or_default();
                let speed = [self.me, to]
                    .iter()
                    .filter_map(|end| network.speeds.get(end))
                    .copied()
                    .fold(f64::INFINITY, f64::min);
                network.latency + on_lines + Duration::from_secs_f64(length as f64 / speed)
            };
            sleep(delay).await;
            while self.network.lock().is_blocked(self.me, to) {
                sleep(Duration::from_secs(45)).await;
            }
            *self.network.lock().carried.entry(self.me).or_default() += length as u64;
            if into.write_all(&buffer[..length]).await.is_err() {
                break;
            }
        }
        let _ = into.shutdown().await;
    }

    /// Opens a stream at once, even across a partition, and without any fault.
    pub fn connect(&self, to: Installation) -> Result<Stream, NetError> {
        let (near, near_end) = tokio::io::duplex(BUFFER);
        let (far, far_end) = tokio::io::duplex(BUFFER);
        let listener = self.network.lock().listeners.get(&to).cloned();
        let sent = listener.and_then(|listener| {
            listener.try_send(Event::Stream(self.me, Box::new(far.compat()))).ok()
        });
        sent.ok_or_else(|| NetError::Unreachable("its daemon is not running".into()))?;
        let (from_near, into_near) = tokio::io::split(near_end);
        let (from_far, into_far) = tokio::io::split(far_end);
        let there = self.clone().carry(to, from_near, into_far);
        let back = Self { me: to, ..self.clone() }.carry(self.me, from_far, into_near);
        tokio::spawn(futures::future::join(there, back));
        Ok(Box::new(near.compat()))
    }
}

#[async_trait::async_trait]
impl Transport for Socket {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        if self.network.lock().is_blocked(self.me, to.installation) {
            sleep(Duration::from_secs(12)).await;
            return Err(NetError::Unreachable("no answer".into()));
        }
        let stream = self.connect(to.installation)?;
        let fault = self.network.lock().faults.get(&to.installation).cloned();
        Ok(match fault {
            Some(fault) => faulty::intercept(fault, stream),
            None => stream,
        })
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        vec![libp2p::multiaddr::Protocol::Memory(1).into()]
    }

    fn could_reach(&self, _: &Contact) -> bool {
        !self.network.lock().isolated.contains(&self.me)
    }
}
