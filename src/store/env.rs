//! Everything that a node takes from the machine it runs on, except the network. The seeded cluster
//! substitutes all of it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::disk::{Disk, OsDisk};
use super::host::{Host, RealHost};
pub use super::sizes::Sizes;
use crate::sys::{LocalFiles, Sources};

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
            sizes: Sizes::for_this_machine(),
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

    /// Small allocations that outlive large ones leave gaps in the heap, which this gives back.
    /// Returns true if the process had grown so large that it did.
    pub fn keep_memory_low(&self) -> bool {
        let is_tight = self.host.memory_in_use().is_some_and(|used| used > self.sizes.resident);
        if is_tight {
            self.host.release_memory();
        }
        is_tight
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
        // Items differ a lot in cost, so an idle core must be able to take any single one.
        items.into_par_iter().with_max_len(1).map(job).collect()
    }
}
