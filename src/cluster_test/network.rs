//! A network in memory. A partition holds bytes back without a word, and delivers them late.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::faulty::{self, Mischief};
use crate::format::{Installation, code::Contact};
use crate::net::{NetError, Stream, Transport, handle::Event};

const BUFFER: usize = 16 << 10;

#[derive(Default)]
pub struct Wires {
    pub listeners: BTreeMap<Installation, mpsc::Sender<Event>>,
    /// Reach nobody, and nobody reaches them.
    pub isolated: BTreeSet<Installation>,
    /// Pairs that do not reach each other.
    pub severed: BTreeSet<(Installation, Installation)>,
    pub mischief: BTreeMap<Installation, Mischief>,
    pub latency: Duration,
    /// Bytes carried from each node.
    pub carried: BTreeMap<Installation, u64>,
    /// Bytes a second on each stream to or from a node, where that is limited.
    pub speeds: BTreeMap<Installation, f64>,
}

impl Wires {
    fn is_blocked(&self, a: Installation, b: Installation) -> bool {
        self.isolated.contains(&a)
            || self.isolated.contains(&b)
            || self.severed.contains(&(a, b))
            || self.severed.contains(&(b, a))
    }
}

#[derive(Clone)]
pub struct Socket {
    pub wires: Arc<Mutex<Wires>>,
    pub me: Installation,
}

impl Socket {
    async fn carry(
        self,
        to: Installation,
        mut from: impl AsyncRead + Unpin,
        mut into: impl AsyncWrite + Unpin,
    ) {
        let mut buffer = vec![0; BUFFER];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let delay = {
                let wires = self.wires.lock();
                let speed = [self.me, to]
                    .iter()
                    .filter_map(|end| wires.speeds.get(end))
                    .copied()
                    .fold(f64::INFINITY, f64::min);
                wires.latency + Duration::from_secs_f64(length as f64 / speed)
            };
            sleep(delay).await;
            while self.wires.lock().is_blocked(self.me, to) {
                sleep(Duration::from_secs(45)).await;
            }
            *self.wires.lock().carried.entry(self.me).or_default() += length as u64;
            if into.write_all(&buffer[..length]).await.is_err() {
                break;
            }
        }
        let _ = into.shutdown().await;
    }

    pub fn connect(&self, to: Installation) -> Result<Stream, NetError> {
        let ((near, near_end), (far, far_end)) =
            (tokio::io::duplex(BUFFER), tokio::io::duplex(BUFFER));
        let listener = self.wires.lock().listeners.get(&to).cloned();
        let sent = listener.and_then(|listener| {
            listener.try_send(Event::Stream(self.me, Box::new(far.compat()))).ok()
        });
        sent.ok_or_else(|| NetError::Unreachable("its daemon is not running".into()))?;
        let ((from_near, into_near), (from_far, into_far)) =
            (tokio::io::split(near_end), tokio::io::split(far_end));
        let (there, back) = (
            self.clone().carry(to, from_near, into_far),
            Self { me: to, ..self.clone() }.carry(self.me, from_far, into_near),
        );
        tokio::spawn(futures::future::join(there, back));
        Ok(Box::new(near.compat()))
    }
}

#[async_trait::async_trait]
impl Transport for Socket {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        if self.wires.lock().is_blocked(self.me, to.installation) {
            sleep(Duration::from_secs(12)).await;
            return Err(NetError::Unreachable("no answer".into()));
        }
        let (stream, mischief) = (
            self.connect(to.installation)?,
            self.wires.lock().mischief.get(&to.installation).cloned(),
        );
        Ok(match mischief {
            Some(mischief) => faulty::intercept(mischief, stream),
            None => stream,
        })
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        vec![libp2p::multiaddr::Protocol::Memory(1).into()]
    }

    fn could_reach(&self, _: &Contact) -> bool {
        !self.wires.lock().isolated.contains(&self.me)
    }
}
