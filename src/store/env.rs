//! Everything that a node takes from the machine it runs on, except the network. The seeded cluster
//! substitutes all of it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::disk::{Disk, OsDisk};
use super::host::{Host, RealHost};
use crate::sys::{LocalFiles, Sources};

/// The lengths that writers aim at. Readers depend on none of them.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    pub chunk: usize,
    pub directory_chunk: usize,
    pub pack: usize,
    /// The download that times a holder.
    pub speed_sample: u32,
}

impl Sizes {
    pub const STANDARD: Self = match option_env!("P2PBACKUP_SHRUNK_FOR_BENCHMARK") {
        None => Self {
            chunk: 1 << 20,
            directory_chunk: 64 << 10,
            pack: 16 << 20,
            speed_sample: 1 << 20,
        },
        // For `scripts/scale.sh`: 2 GB then makes as many chunks and packs as 2 TB.
        Some(_) => {
            Self { chunk: 1 << 10, directory_chunk: 8 << 10, pack: 16 << 10, speed_sample: 1 << 20 }
        }
    };

    /// Whether a pack is so short that it is worth merging with others.
    pub fn is_small_pack(&self, length: u32) -> bool {
        (length as usize) < self.pack / 16
    }

    /// The shortest transfer that a speed is taken from. A shorter one would time the round trip
    /// and the holder's disk, not the line.
    pub fn min_timed_length(&self) -> u64 {
        self.pack as u64 / 128
    }
}

pub struct Env {
    pub disk: Arc<dyn Disk>,
    pub sources: Arc<dyn Sources>,
    pub host: Arc<dyn Host>,
    /// How often to look for changes that nothing announces, such as an edit of the settings.
    pub poll_interval: Duration,
    /// Seconds since 1970, as this machine believes.
    pub wall_clock: Box<dyn Fn() -> i64 + Send + Sync>,
    /// Blocking work runs in its caller's task, so that a simulation replays.
    pub single_threaded: bool,
    pub sizes: Sizes,
    pub rng: Mutex<ChaCha20Rng>,
}

impl Env {
    pub fn real() -> Arc<Self> {
        Arc::new(Self {
            disk: Arc::new(OsDisk),
            sources: Arc::new(LocalFiles::default()),
            host: Arc::new(RealHost::default()),
            poll_interval: Duration::from_secs(2),
            wall_clock: Box::new(|| jiff::Timestamp::now().as_second()),
            single_threaded: false,
            sizes: Sizes::STANDARD,
            rng: Mutex::new(ChaCha20Rng::from_rng(&mut rand::rng())),
        })
    }

    pub fn now(&self) -> i64 {
        (self.wall_clock)()
    }

    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.rng.lock().fill_bytes(&mut bytes);
        bytes
    }

    pub fn random_u64(&self) -> u64 {
        u64::from_le_bytes(self.random())
    }

    /// Runs disk or CPU work away from the tasks that serve the network.
    pub async fn work<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        if self.single_threaded {
            tokio::task::yield_now().await;
            return job();
        }
        match tokio::task::spawn_blocking(job).await.map_err(|error| error.try_into_panic()) {
            Ok(result) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and this task with it.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    /// Maps over all cores, keeping the order.
    pub fn parallel<T: Send, U: Send>(
        &self,
        items: Vec<T>,
        job: impl Fn(T) -> U + Send + Sync,
    ) -> Vec<U> {
        use rayon::prelude::*;
        if self.single_threaded || items.len() < 2 {
            return items.into_iter().map(job).collect();
        }
        items.into_par_iter().map(job).collect()
    }
}
