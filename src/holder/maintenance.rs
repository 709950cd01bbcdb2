//! The work that a holder does in the background, for each friend:
//!
//! - purging: erasing deleted files once the deletion delay has passed;
//! - eviction: erasing what exceeds a lowered quota once the grace period is over;
//! - scrubbing: slowly reading every fragment back, to find damage before a restore does.
//!
//! A backup disk has no such task. Its owner purges it at each sync, in `owner::sync::syncer`.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use super::access::Holder;
use super::handler::RequestHandler;
use super::households;
use crate::format::fragment::FragmentKey;
use crate::format::{Identity, PackId};
use crate::store::file_set::FileSet;
use crate::store::friends::{Friend, FriendList};
use crate::store::owner_store::OwnerStore;
use crate::words;

/// Each stored byte is read once in this many audit intervals: 30 days by default.
const AUDIT_INTERVALS_PER_SCRUB: f64 = 120.0;
/// Rounds of maintenance are `probe_interval` apart, but never more than this.
const MAX_ROUND_INTERVAL: Duration = Duration::from_secs(60);

/// What maintenance remembers about one owner from round to round.
#[derive(Default)]
struct OwnerProgress {
    /// The first round, which also removes temporary files, has been started.
    has_started: bool,
    scrub: ScrubProgress,
}

#[derive(Default)]
struct ScrubProgress {
    /// The scrub continues with the next key after this one.
    last_key: Option<FragmentKey>,
    /// The bytes that earlier rounds were allowed to read but did not. It builds up until it
    /// covers the next fragment.
    budget: f64,
}

/// The outcome of trying to fit an owner's fragments into its quota.
struct Eviction {
    /// The bytes of live fragments that were erased.
    dropped_bytes: u64,
    fits_quota: bool,
}

impl Holder {
    /// Runs rounds of maintenance for as long as the daemon runs.
    pub async fn run_maintenance(self: Arc<Self>) {
        let mut progress = BTreeMap::new();
        let mut last_problem = None;
        loop {
            let settings = self.home.settings();
            let interval = settings.probe_interval.min(MAX_ROUND_INTERVAL);
            let scrub_seconds = AUDIT_INTERVALS_PER_SCRUB * settings.audit_interval.as_secs_f64();
            let scrub_share = interval.as_secs_f64() / scrub_seconds;
            let problem = self.maintain_all(&mut progress, scrub_share).await;
            // A lasting problem is logged once, not in every round.
            if problem != last_problem
                && let Some(problem) = &problem
            {
                tracing::warn!("friends' data cannot be served: {problem}");
            }
            last_problem = problem;
            tokio::time::sleep(interval).await;
        }
    }

    /// Runs one round for every friend, going on after errors. Returns the last error's text.
    async fn maintain_all(
        &self,
        progress: &mut BTreeMap<Identity, OwnerProgress>,
        scrub_share: f64,
    ) -> Option<String> {
        let friend_list = self.home.friends.get();
        let mut problem = None;
        for friend in friend_list.friends.iter().filter(|friend| friend.kind().stores_data_here()) {
            let progress = progress.entry(friend.identity).or_default();
            if let Err(error) = self.maintain(friend, progress, scrub_share).await {
                problem = Some(error.to_string());
            }
        }
        problem
    }

    async fn maintain(
        &self,
        friend: &Friend,
        progress: &mut OwnerProgress,
        scrub_share: f64,
    ) -> io::Result<()> {
        let owner = friend.identity;
        if !progress.has_started {
            progress.has_started = true;
            self.handler
                .with_owner_store(owner, |owner_store| owner_store.remove_temporary_records())
                .await?;
        }
        self.handler.purge(owner, false).await?;
        if let Some(deadline) = friend.evict_at {
            self.evict(friend, deadline).await?;
        }
        if self.home.spares_battery() {
            return Ok(());
        }
        self.handler.scrub(owner, &mut progress.scrub, scrub_share).await
    }

    /// Takes back space that the user no longer offers, if the grace period has reached `deadline`.
    /// The deadline is cancelled as soon as the friend's data fits, unless the friend is leaving.
    async fn evict(&self, friend: &Friend, deadline: f64) -> io::Result<()> {
        let list = self.home.friends.get();
        let quota = households::share_of_quota(&self.handler, &list, friend).await;
        let is_due = self.home.steady.now() >= deadline;
        let enforce_quota = move |owner_store: &mut OwnerStore| {
            let fragments = &mut owner_store.fragments;
            let dropped_bytes = if is_due { shrink_to_quota(fragments, quota)? } else { 0 };
            io::Result::Ok(Eviction { dropped_bytes, fits_quota: fragments.total_bytes() <= quota })
        };
        let eviction = self.handler.with_owner_store(friend.identity, enforce_quota).await?;
        if eviction.dropped_bytes > 0 {
            tracing::warn!(
                "the grace period is over: dropped {} that {} had not moved",
                words::size(eviction.dropped_bytes),
                friend.name
            );
        }
        if eviction.fits_quota && !friend.leaving {
            let slot = friend.slot;
            let cancel_deadline = move |friend_list: &mut FriendList| {
                // The user may have set another deadline meanwhile, and that one must stay.
                if let Some(friend) = friend_list.at_mut(slot)
                    && friend.evict_at == Some(deadline)
                {
                    friend.evict_at = None;
                }
            };
            self.home.edit_friends(cancel_deadline).await?;
        }
        Ok(())
    }
}

/// Erases fragments until they fit `quota`, starting with all the deleted ones. Returns the bytes
/// of live fragments that it erased.
fn shrink_to_quota(fragments: &mut FileSet<FragmentKey>, quota: u64) -> io::Result<u64> {
    if fragments.total_bytes() > quota {
        fragments.purge_all()?;
    }
    let bytes_before = fragments.total_bytes();
    // The largest go first, because catalogs are small and matter most.
    let mut by_length: Vec<_> =
        fragments.live.iter().map(|(key, length)| (*length, *key)).collect();
    by_length.sort_unstable();
    for (_, key) in by_length.into_iter().rev() {
        if fragments.total_bytes() <= quota {
            break;
        }
        fragments.erase(key)?;
    }
    Ok(bytes_before - fragments.total_bytes())
}

impl RequestHandler {
    /// Erases an owner's deleted files whose deletion delay has passed, or all of its deleted files
    /// if `skip_delay` is set. Returns the bytes freed.
    pub async fn purge(self: &Arc<Self>, owner: Identity, skip_delay: bool) -> io::Result<u64> {
        let Some(home) = &self.home else { return Ok(0) };
        // This is negative while the steady clock is younger than the delay. Nothing is due then.
        let delay_ago = home.steady.now() - home.settings().delete_delay.as_secs_f64();
        let cutoff = if skip_delay {
            Some(u64::MAX)
        } else {
            (delay_ago >= 0.0).then_some(delay_ago as u64)
        };
        let clock = home.steady.clone();
        self.with_owner_store(owner, move |owner_store| {
            let bytes_before = owner_store.used_bytes();
            let now = clock.now().ceil() as u64;
            owner_store.fragments.clamp_deletion_times(now)?;
            owner_store.records.clamp_deletion_times(now)?;
            if let Some(cutoff) = cutoff {
                owner_store.fragments.purge(cutoff)?;
                owner_store.records.purge(cutoff)?;
            }
            Ok(bytes_before - owner_store.used_bytes())
        })
        .await
    }

    /// Reads and verifies the owner's next fragments, about `share` of its bytes on average.
    async fn scrub(
        self: &Arc<Self>,
        owner: Identity,
        progress: &mut ScrubProgress,
        share: f64,
    ) -> io::Result<()> {
        // After a restart the scrub begins at a random key. If it always began at the first, a
        // machine that is often switched off would never reach the last.
        let random_key = FragmentKey { pack: PackId(self.env.random()), k: 0, row: 0 };
        let last_key = progress.last_key.unwrap_or(random_key);
        let saved_budget = progress.budget;
        let choose = move |owner_store: &mut OwnerStore| {
            let fragments = &owner_store.fragments;
            let budget = saved_budget + share.min(1.0) * fragments.live_bytes as f64;
            io::Result::Ok(next_to_scrub(fragments, last_key, budget))
        };
        let (keys, budget_left) = self.with_owner_store(owner, choose).await?;
        *progress = ScrubProgress { last_key: Some(last_key), budget: budget_left };
        for key in keys {
            let handler = self.clone();
            let _permit = self.whole_reads.acquire().await;
            if self.env.work(move || handler.read_verified(owner, key).is_err()).await {
                tracing::warn!(
                    "a stored fragment of pack {} cannot be read; the disk may be failing",
                    key.pack
                );
            }
            progress.last_key = Some(key);
        }
        Ok(())
    }
}

/// Picks the live fragments after `last_key`, wrapping round, for as long as they fit in `budget`
/// bytes. Returns their keys and what is left of the budget.
fn next_to_scrub(
    fragments: &FileSet<FragmentKey>,
    last_key: FragmentKey,
    mut budget: f64,
) -> (Vec<FragmentKey>, f64) {
    let after = fragments.live.range((Bound::Excluded(last_key), Bound::Unbounded));
    let from_the_start = fragments.live.range(..=last_key);
    let mut keys = Vec::new();
    for (key, length) in after.chain(from_the_start) {
        let length = f64::from(*length);
        if budget < length {
            break;
        }
        budget -= length;
        keys.push(*key);
    }
    (keys, budget)
}
