//! Timing small downloads, since backing up shows neither a holder's uplink nor our own downlink.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::{Owner, supply};
use crate::format::fragment::FragmentKey;
use crate::net::link::Link;
use crate::policy::ASSUMED_DOWNLINK;
use crate::store::stats::blend;

const SAMPLE: u32 = 1 << 20;
/// Anything shorter times the round trip.
const LEAST_SAMPLE: u64 = 256 << 10;
/// Holders timed in one round.
const MOST: usize = 12;

/// The bytes that came.
async fn sample(link: &Link, key: FragmentKey) -> Option<f64> {
    let mut row = Vec::new();
    timeout(Duration::from_secs(120), link.get(key, Some(SAMPLE), &mut row, &AtomicU64::default()))
        .await
        .ok()?
        .ok()?;
    Some(row.len() as f64)
}

impl Owner {
    /// Times the holders that never were, or with `again` a few of any.
    pub(super) async fn measure_speeds(self: &Arc<Self>, again: bool) {
        let mut chosen = Vec::new();
        {
            let state = self.state.lock();
            let book = self.home.friends.get();
            let is_new = |friend: &crate::store::friends::Friend| {
                state.stats.get(&friend.identity).is_none_or(|stats| stats.uplink.is_none())
            };
            // Our own uploads would slow the acknowledgements.
            for friend in book.friends.iter().filter(|friend| {
                state.is_online(friend.slot) && state.uploads.is_idle() && (again || is_new(friend))
            }) {
                let large = |pack: &super::ledger::Pack| {
                    supply::keys_on(pack, friend.slot)
                        .into_iter()
                        .find(|key| pack.fragment_length(key.k) >= LEAST_SAMPLE)
                };
                chosen.extend(
                    state
                        .ledger
                        .packs
                        .values()
                        .take(1000)
                        .find_map(large)
                        .map(|key| (friend.clone(), self.link_in(&state, friend), key)),
                );
            }
        }
        chosen.sort_by_cached_key(|_| self.home.env.random_u64());
        chosen.truncate(MOST);
        let mut alone = 0.0;
        for (friend, link, key) in &chosen {
            let started = Instant::now();
            let rate = sample(link, *key)
                .await
                .map_or(0.0, |bytes| bytes / started.elapsed().as_secs_f64());
            alone += if friend.disk.is_none() { rate } else { 0.0 };
            blend(&mut self.state.lock().stats.entry(friend.identity).or_default().uplink, rate);
        }
        chosen.retain(|(friend, ..)| friend.disk.is_none());
        if !chosen.is_empty() {
            let started = Instant::now();
            let bytes: f64 = join_all(chosen.iter().map(|(_, link, key)| sample(link, *key)))
                .await
                .into_iter()
                .flatten()
                .sum();
            let together = bytes / started.elapsed().as_secs_f64();
            // If they are slower together than apart, our line is the limit. If not, it is at least that fast.
            let is_telling = together < 0.7 * alone || together >= ASSUMED_DOWNLINK;
            self.edit(|state| {
                let downlink =
                    &mut state.stats.entry(self.home.me.keys.identity()).or_default().downlink;
                if is_telling {
                    blend(downlink, together);
                } else {
                    downlink.take_if(|known| *known < together);
                }
                state.uploads.stale = true;
            });
        }
    }
}
