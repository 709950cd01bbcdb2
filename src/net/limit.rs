//! The user's limits on upload and download, shared by all transfers.

use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{NetError, wire};

/// Unused time that a transfer may catch up on.
const BURST: Duration = Duration::from_millis(100);
const UNLIMITED_PIECE: usize = 256 << 10;

pub struct Pacer {
    /// Bytes a second. Asked anew for each piece, as it follows the settings and the hour.
    rate: Box<dyn Fn() -> Option<f64> + Send + Sync>,
    free_at: Mutex<Instant>,
}

impl Pacer {
    pub fn new(rate: impl Fn() -> Option<f64> + Send + Sync + 'static) -> Self {
        Self { rate: Box::new(rate), free_at: Mutex::new(Instant::now()) }
    }

    /// Waits for a turn, and says how many of `wanted` bytes it is for. Turns are short and go
    /// in order, so transfers share the rate evenly.
    async fn turn(&self, wanted: usize) -> usize {
        let Some(rate) = (self.rate)() else { return wanted.min(UNLIMITED_PIECE) };
        let bytes = wanted.min(((rate / 50.0) as usize).clamp(4096, UNLIMITED_PIECE));
        tokio::time::sleep_until(self.book(bytes, rate).start).await;
        bytes
    }

    /// Counts bytes that have moved already, and says until when to pause for them.
    pub fn charge(&self, bytes: usize) -> Option<Instant> {
        Some(self.book(bytes, (self.rate)()?).end).filter(|until| *until > Instant::now())
    }

    /// The stretch of time that these bytes get.
    fn book(&self, bytes: usize, rate: f64) -> std::ops::Range<Instant> {
        let mut free_at = self.free_at.lock();
        let start = (*free_at).max(Instant::now().checked_sub(BURST).unwrap_or(*free_at));
        *free_at = start + Duration::from_secs_f64(bytes as f64 / rate);
        start..*free_at
    }

    pub async fn write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        mut bytes: &[u8],
    ) -> Result<(), NetError> {
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(self.turn(bytes.len()).await);
            wire::write_all(stream, piece).await?;
            bytes = rest;
        }
        Ok(())
    }

    /// Reads some of `buffer`, and says how much.
    pub async fn read(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        buffer: &mut [u8],
    ) -> Result<usize, NetError> {
        let length = self.turn(buffer.len().min(32 << 10)).await;
        wire::read_exact(stream, &mut buffer[..length]).await?;
        Ok(length)
    }
}

pub struct Limits {
    pub up: Pacer,
    pub down: Pacer,
    /// When a friend last fetched a fragment from this node.
    served: Mutex<Option<Instant>>,
}

impl Limits {
    pub fn note_restore(&self) {
        *self.served.lock() = Some(Instant::now());
    }

    /// Whether someone is restoring from here, which goes before backups.
    pub fn is_serving_restore(&self) -> bool {
        self.served.lock().is_some_and(|at| at.elapsed() < Duration::from_secs(3))
    }

    pub fn none() -> Arc<Self> {
        Arc::new(Self {
            up: Pacer::new(|| None),
            down: Pacer::new(|| None),
            served: Mutex::default(),
        })
    }

    pub fn of(home: &Arc<crate::store::home::Home>) -> Arc<Self> {
        let (up, down) = (home.clone(), home.clone());
        Arc::new(Self {
            up: Pacer::new(move || up.settings().upload_limit.at(up.env.now())),
            down: Pacer::new(move || down.settings().download_limit.at(down.env.now())),
            served: Mutex::default(),
        })
    }
}
