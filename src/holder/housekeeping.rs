//! What a holder does unasked: purging after the delay, evicting after the grace period, scrubbing.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use super::{Holder, RequestHandler};
use crate::format::Identity;
use crate::format::fragment::FragmentKey;
use crate::store::friends::Friend;
use crate::store::owner_store::{OwnerStore, Section};
use crate::words;

/// Each stored byte is read once in this many audit intervals: 30 days by default.
const SCRUB_ROUNDS: f64 = 120.0;

/// Where the scrub of one shelf stands, and how many bytes it may read next.
#[derive(Default)]
struct Scrub {
    after: Option<FragmentKey>,
    credit: f64,
}

impl RequestHandler {
    /// Erases what has waited out the deletion delay, or with `early` all that is deleted.
    /// Returns the bytes freed.
    pub async fn purge(self: &Arc<Self>, owner: Identity, early: bool) -> io::Result<u64> {
        let Some(home) = &self.home else { return Ok(0) };
        let due = home.steady.now() - home.settings().delete_delay.as_secs_f64();
        let until = if early { Some(u64::MAX) } else { (due >= 0.0).then_some(due as u64) };
        let (handler, steady) = (self.clone(), home.steady.clone());
        let purge = move |shelf: &mut OwnerStore| {
            let (before, now) = (shelf.used(), steady.now().ceil() as u64);
            shelf.fragments.redate(now)?;
            shelf.records.redate(now)?;
            if let Some(until) = until {
                shelf.fragments.purge(until)?;
                shelf.records.purge(until)?;
            }
            Ok(before - shelf.used())
        };
        self.env.work(move || handler.store.with(owner, purge)).await
    }

    /// Bytes kept for an owner, and how many of them are deleted.
    pub async fn usage(self: &Arc<Self>, owner: Identity) -> io::Result<(u64, u64)> {
        let handler = self.clone();
        self.env
            .work(move || {
                handler.store.with(owner, |shelf| Ok((shelf.used(), shelf.deleted_bytes())))
            })
            .await
    }

    /// The same without recovery records, which take no part in evictions or partings.
    pub async fn fragment_usage(self: &Arc<Self>, owner: Identity) -> io::Result<(u64, u64)> {
        let (handler, usage) = (self.clone(), |all: &Section<FragmentKey>| {
            (all.live_bytes + all.deleted_bytes, all.deleted_bytes)
        });
        self.env.work(move || handler.store.with(owner, |shelf| Ok(usage(&shelf.fragments)))).await
    }

    async fn scrub(
        self: &Arc<Self>,
        owner: Identity,
        scrub: &mut Scrub,
        share: f64,
    ) -> io::Result<()> {
        let (handler, after, credit) = (self.clone(), scrub.after, scrub.credit);
        let start = FragmentKey { pack: crate::format::PackId(self.env.random()), k: 0, row: 0 };
        // A restart picks a random place, or a machine that is often off would never get far.
        let choose = move |shelf: &mut OwnerStore| {
            let (live, after) = (&shelf.fragments.live, after.unwrap_or(start));
            let mut credit = credit + share.min(1.0) * shelf.fragments.live_bytes as f64;
            let round =
                live.range((Bound::Excluded(after), Bound::Unbounded)).chain(live.range(..=after));
            let affordable = |(_, length): &(_, &u32)| {
                (credit >= f64::from(**length)).then(|| credit -= f64::from(**length)).is_some()
            };
            let keys: Vec<FragmentKey> =
                round.take_while(affordable).map(|(key, _)| *key).collect();
            io::Result::Ok((keys, credit))
        };
        let keys;
        (keys, scrub.credit) = self.env.work(move || handler.store.with(owner, choose)).await?;
        scrub.after.get_or_insert(start);
        for key in keys {
            let (handler, _turn) = (self.clone(), self.reading.acquire().await);
            if self.env.work(move || handler.read_checked(owner, key).is_err()).await {
                tracing::warn!(
                    "a stored fragment of pack {} cannot be read; the disk may be failing",
                    key.pack
                );
            }
            scrub.after = Some(key);
        }
        Ok(())
    }
}

impl Holder {
    pub async fn keep_house(self: Arc<Self>) {
        let mut scrubs: BTreeMap<Identity, Scrub> = BTreeMap::new();
        let mut complaint = None;
        loop {
            let settings = self.home.settings();
            let pause = settings.probe_interval.min(Duration::from_secs(60));
            let share =
                pause.as_secs_f64() / (SCRUB_ROUNDS * settings.audit_interval.as_secs_f64());
            let mut problem = None;
            for friend in
                self.home.friends.get().friends.iter().filter(|friend| friend.disk.is_none())
            {
                let first = !scrubs.contains_key(&friend.identity);
                let scrub = scrubs.entry(friend.identity).or_default();
                problem = self
                    .tend(friend, scrub, share, first)
                    .await
                    .err()
                    .map(|error| error.to_string())
                    .or(problem);
            }
            if let Some(problem) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("friends' data cannot be served: {problem}");
            }
            complaint = problem;
            tokio::time::sleep(pause).await;
        }
    }

    async fn tend(
        &self,
        friend: &Friend,
        scrub: &mut Scrub,
        share: f64,
        first: bool,
    ) -> io::Result<()> {
        let (handler, owner) = (self.handler.clone(), friend.identity);
        if first {
            self.home.env.work(move || handler.store.with(owner, |shelf| shelf.sweep())).await?;
        }
        self.handler.purge(owner, false).await?;
        if let Some(deadline) = friend.evict_at {
            self.evict(friend, deadline).await?;
        }
        self.handler.scrub(owner, scrub, share).await
    }

    /// Takes back space that the user no longer offers: at once what the friend has given up
    /// and is past the delay, and the rest only when the grace period is over.
    async fn evict(&self, friend: &Friend, deadline: f64) -> io::Result<()> {
        let (handler, owner, quota) = (self.handler.clone(), friend.identity, friend.offered);
        let due = self.home.steady.now() >= deadline;
        let drop_excess = move |shelf: &mut OwnerStore| {
            let fragment_bytes =
                |shelf: &OwnerStore| shelf.fragments.live_bytes + shelf.fragments.deleted_bytes;
            if due && fragment_bytes(shelf) > quota {
                shelf.fragments.purge(u64::MAX)?;
            }
            // The largest first, as catalogs are small and matter most.
            let mut live: Vec<_> = shelf
                .fragments
                .live
                .iter()
                .filter(|_| due)
                .map(|(key, length)| (*length, *key))
                .collect();
            live.sort_unstable();
            let before = fragment_bytes(shelf);
            while let Some((_, key)) = live.pop().filter(|_| fragment_bytes(shelf) > quota) {
                shelf.fragments.erase(key)?;
            }
            io::Result::Ok((before - fragment_bytes(shelf), fragment_bytes(shelf) <= quota))
        };
        let (dropped, fits) =
            self.home.env.work(move || handler.store.with(owner, drop_excess)).await?;
        if dropped > 0 {
            tracing::warn!(
                "the grace period is over: dropped {} that {} had not moved",
                words::size(dropped),
                friend.name
            );
        }
        let slot = friend.slot;
        if fits && !friend.leaving {
            let settle = move |friend: &mut Friend| {
                friend.evict_at = friend.evict_at.filter(|at| *at != deadline)
            };
            self.home.edit_friends(move |book| book.at_mut(slot).map(settle)).await?;
        }
        Ok(())
    }
}
