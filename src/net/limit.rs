//! Holds transfers to the user's upload and download limits, which all of them share.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{NetError, wire};
use crate::store::home::Home;

/// How much unused time a transfer may catch up on, by briefly going faster than the rate.
const BURST: Duration = Duration::from_millis(100);
/// Under a limit, bytes move in this many turns a second, within the two sizes below.
const TURNS_PER_SECOND: f64 = 50.0;
const MIN_TURN_BYTES: usize = 4096;
const MAX_TURN_BYTES: usize = 256 << 10;
/// The most that one call of `Pacer::read` reads, so that its caller sees steady progress.
const MAX_READ_BYTES: usize = 32 << 10;
/// A friend counts as restoring for this long after it has fetched a fragment.
const RESTORE_LINGER: Duration = Duration::from_secs(3);

/// A rate limiter for one direction.
pub struct Pacer {
    /// Gives the limit in bytes a second, if there is one. It is asked again for each turn,
    /// because the limit follows the settings and the time of day.
    rate: Box<dyn Fn() -> Option<f64> + Send + Sync>,
    /// When the last of the time that has been reserved ends.
    free_at: Mutex<Instant>,
}

impl Pacer {
    pub fn new(rate: impl Fn() -> Option<f64> + Send + Sync + 'static) -> Self {
        Self { rate: Box::new(rate), free_at: Mutex::new(Instant::now()) }
    }

    /// Waits for a turn, and returns how many of `wanted` bytes may move in it. Turns are short
    /// and go in order, so transfers share the rate evenly.
    async fn wait_for_turn(&self, wanted: usize) -> usize {
        let Some(rate) = (self.rate)() else { return wanted.min(MAX_TURN_BYTES) };
        let turn_bytes = ((rate / TURNS_PER_SECOND) as usize).clamp(MIN_TURN_BYTES, MAX_TURN_BYTES);
        let bytes = wanted.min(turn_bytes);
        tokio::time::sleep_until(self.reserve(bytes, rate).start).await;
        bytes
    }

    /// Counts bytes that have moved already. Returns until when to pause for them, if at all.
    pub fn charge(&self, bytes: usize) -> Option<Instant> {
        let rate = (self.rate)()?;
        let until = self.reserve(bytes, rate).end;
        (until > Instant::now()).then_some(until)
    }

    /// Reserves the next free stretch of time that is long enough for `bytes` at `rate`.
    fn reserve(&self, bytes: usize, rate: f64) -> Range<Instant> {
        let mut free_at = self.free_at.lock();
        let earliest = Instant::now().checked_sub(BURST).unwrap_or(*free_at);
        let start = earliest.max(*free_at);
        *free_at = start + Duration::from_secs_f64(bytes as f64 / rate);
        start..*free_at
    }

    /// Writes all of `bytes`, no faster than the limit.
    pub async fn write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        mut bytes: &[u8],
    ) -> Result<(), NetError> {
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(self.wait_for_turn(bytes.len()).await);
            wire::write_all(stream, piece).await?;
            bytes = rest;
        }
        Ok(())
    }

    /// Reads one turn's worth into the start of `buffer`. Returns how many bytes that was.
    pub async fn read(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        buffer: &mut [u8],
    ) -> Result<usize, NetError> {
        let length = self.wait_for_turn(buffer.len().min(MAX_READ_BYTES)).await;
        wire::read_exact(stream, &mut buffer[..length]).await?;
        Ok(length)
    }

    /// The same onto the end of `bytes`, which gains `most` at most, and nothing after an error.
    pub async fn read_onto(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        bytes: &mut Vec<u8>,
        most: usize,
    ) -> Result<usize, NetError> {
        // Clearing no more than is about to be filled keeps that in the processor's cache.
        let start = bytes.len();
        bytes.resize(start + most.min(MAX_READ_BYTES), 0);
        let outcome = self.read(stream, &mut bytes[start..]).await;
        bytes.truncate(start + outcome.as_ref().unwrap_or(&0));
        outcome
    }
}

/// One node's rate limiters.
pub struct Limits {
    pub up: Pacer,
    pub down: Pacer,
    /// When a friend last fetched a fragment from this node.
    last_served: Mutex<Option<Instant>>,
}

impl Limits {
    /// Records that a friend is fetching a fragment from this node, for a restore.
    pub fn note_restore(&self) {
        *self.last_served.lock() = Some(Instant::now());
    }

    /// Whether a friend is restoring from this node. That has priority over our own backups.
    pub fn is_serving_restore(&self) -> bool {
        self.last_served.lock().is_some_and(|at| at.elapsed() < RESTORE_LINGER)
    }

    /// Limits that never slow anything down.
    pub fn unlimited() -> Arc<Self> {
        Arc::new(Self {
            up: Pacer::new(|| None),
            down: Pacer::new(|| None),
            last_served: Mutex::default(),
        })
    }

    /// Limits that follow a home's settings.
    pub fn of(home: &Arc<Home>) -> Arc<Self> {
        let up = home.clone();
        let down = home.clone();
        Arc::new(Self {
            up: Pacer::new(move || up.settings().upload_limit.at(up.env.now())),
            down: Pacer::new(move || down.settings().download_limit.at(down.env.now())),
            last_served: Mutex::default(),
        })
    }
}
