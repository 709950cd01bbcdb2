//! What a node offers its friends by default, and what it says when there is less room than that.

use std::collections::BTreeMap;

use super::Node;
use crate::format::Identity;
use crate::holder::{Limit, Room};
use crate::words::size;

/// What an invite or a join offers by default: this, or half of the room if that is less.
const DEFAULT_QUOTA: u64 = 100_000_000_000;
const MEGABYTE: u64 = 1_000_000;
/// With less room than this, a whole pack may no longer fit.
const NEARLY_FULL: u64 = 20 * MEGABYTE;
/// An offer outlasts the lack of room, so it is never nothing unless the user says so.
const QUOTA_WHILE_FULL: u64 = 1000 * MEGABYTE;

impl Node {
    async fn room(&self) -> Option<Room> {
        let handler = self.holder.handler.clone();
        self.home.env.work(move || handler.room()).await.ok()
    }

    pub(super) async fn default_quota(&self) -> u64 {
        match self.room().await {
            Some(room) if room.bytes < NEARLY_FULL => QUOTA_WHILE_FULL,
            Some(room) => DEFAULT_QUOTA.min(room.bytes / 2 / MEGABYTE * MEGABYTE),
            None => DEFAULT_QUOTA,
        }
    }

    /// What friends have been offered, and do not use yet.
    async fn promised_bytes(&self) -> u64 {
        let list = self.home.friends.get();
        let mut households: BTreeMap<Identity, (u64, u64)> = BTreeMap::new();
        for friend in list.active().filter(|friend| friend.kind().stores_data_here()) {
            let used = self.holder.handler.usage(friend.identity).await.map_or(0, |(used, _)| used);
            let (offered, all_used) = households.entry(friend.household_id()).or_default();
            *offered = friend.offered.max(*offered);
            *all_used += used;
        }
        let unused = households.into_values().map(|(offered, used)| offered.saturating_sub(used));
        unused.fold(0, u64::saturating_add)
    }

    /// A warning if all offers do not fit. `invited` is one that no friend has taken up yet.
    pub(super) async fn offer_warning(&self, invited: u64) -> Option<String> {
        if self.home.friends.get().hosting_stopped.is_some() {
            return Some("friends can store nothing here until `p2pbackup hosting resume`".into());
        }
        let room = self.room().await?;
        let promised = self.promised_bytes().await.saturating_add(invited);
        (promised > room.bytes).then(|| {
            format!(
                "your offers let friends send {} more, but there is room for only {}, because {}; \
                 friends see what is really there",
                size(promised),
                size(room.bytes),
                cause(room.limit)
            )
        })
    }

    /// What status says once friends, who were promised more, can send no whole pack.
    pub(super) async fn full_warning(&self) -> Option<String> {
        let room = self.room().await.filter(|room| room.bytes < NEARLY_FULL)?;
        (self.promised_bytes().await > room.bytes).then(|| {
            let remedy = match room.limit {
                Limit::Floor(_) => "free some, or use another disk with `p2pbackup hosting move`",
                Limit::Cap(_) => "raise that, or lower a friend's quota",
            };
            let (left, cause) = (size(room.bytes), cause(room.limit));
            format!("friends can store only {left} more here, because {cause}; {remedy}")
        })
    }
}

fn cause(limit: Limit) -> String {
    match limit {
        Limit::Floor(bytes) => format!("{} of the disk is to stay free (`keep_free`)", size(bytes)),
        Limit::Cap(bytes) => format!("they may use {} in all (`max_size`)", size(bytes)),
    }
}
