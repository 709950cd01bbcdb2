//! Timing small downloads, since backing up shows neither a holder's uplink nor our own downlink.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, timeout};

use crate::format::fragment::FragmentKey;
use crate::net::link::Link;
use crate::owner::state::{Links, SharedState};
use crate::policy::ASSUMED_DOWNLINK;
use crate::store::friends::Friend;
use crate::store::home::Home;

/// A download shorter than one part in so many of a sample would time only the round trip.
const LEAST_PART_OF_SAMPLE: u64 = 4;
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(120);
/// How many holders are timed in one round.
const MAX_HOLDERS: usize = 12;
/// How many packs are looked at to find a fragment that is long enough.
const MAX_PACKS_SEARCHED: usize = 1000;

struct Sample {
    friend: Friend,
    link: Link,
    key: FragmentKey,
    length: u32,
}

impl Sample {
    /// Returns the bytes a second at which it came.
    async fn download(&self) -> Option<f64> {
        let started = Instant::now();
        let mut row = Vec::new();
        let arrived = AtomicU64::default();
        let download = self.link.get(self.key, Some(self.length), &mut row, &arrived);
        timeout(SAMPLE_TIMEOUT, download).await.ok()?.ok()?;
        Some(row.len() as f64 / started.elapsed().as_secs_f64())
    }
}

#[derive(Clone)]
pub struct SpeedTest {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl SpeedTest {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// Times the holders that have never been timed, or with `again` a few of any.
    pub async fn run(&self, again: bool) {
        let mut samples = self.samples(again);
        samples.sort_by_cached_key(|_| self.home.env.random_u64());
        samples.truncate(MAX_HOLDERS);
        let mut sum_of_rates = 0.0;
        for sample in &samples {
            let rate = sample.download().await.unwrap_or(0.0);
            if sample.friend.kind().is_on_network() {
                sum_of_rates += rate;
            }
            self.state
                .edit_quietly(|state| state.holders.uplink_measured(sample.friend.identity, rate));
        }
        samples.retain(|sample| sample.friend.kind().is_on_network());
        if !samples.is_empty() {
            self.time_own_downlink(&samples, sum_of_rates).await;
        }
    }

    fn samples(&self, again: bool) -> Vec<Sample> {
        let state = self.state.read();
        // Our own uploads would slow the acknowledgements.
        if !state.uploads.is_idle() {
            return Vec::new();
        }
        let length = self.home.env.sizes.speed_sample;
        let min_length = u64::from(length) / LEAST_PART_OF_SAMPLE;
        let sample = |friend: &Friend| {
            let key = state.ledger.packs().take(MAX_PACKS_SEARCHED).find_map(|(_, pack)| {
                let is_long = |key: &FragmentKey| pack.fragment_length(key.k) >= min_length;
                pack.keys_on(friend.slot).into_iter().find(is_long)
            })?;
            Some(Sample {
                friend: friend.clone(),
                link: self.links.to_while_locked(&state, friend),
                key,
                length,
            })
        };
        (self.home.friends.get().friends.iter())
            .filter(|friend| state.holders.is_online(friend.slot))
            .filter(|friend| again || state.holders.uplink(friend.identity).is_none())
            .filter_map(sample)
            .collect()
    }

    /// If the holders are slower together than one by one, our line is the limit. If not, all we
    /// learn is that it is at least that fast.
    async fn time_own_downlink(&self, samples: &[Sample], sum_of_rates: f64) {
        // Each is timed on its own, or one slow holder would pass for a slow line of ours.
        let rates = join_all(samples.iter().map(Sample::download)).await;
        let Some(together) = rates.into_iter().sum::<Option<f64>>() else { return };
        let me = self.home.me.keys.identity();
        self.state.edit(|state| {
            if together < 0.7 * sum_of_rates || together >= ASSUMED_DOWNLINK {
                state.holders.downlink_measured(me, together);
            } else {
                state.holders.downlink_is_at_least(me, together);
            }
            state.uploads.invalidate_plan();
        });
    }
}
