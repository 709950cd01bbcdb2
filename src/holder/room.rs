//! How much more a store may take, whatever the quotas say.
//!
//! Friends' data stops at the user's cap, and at a floor of free space. Neither ever removes what
//! is stored already, and neither applies to the user's own backup on a disk.

use std::io;
use std::sync::Arc;

use super::caller::Caller;
use super::handler::RequestHandler;
use crate::format::Identity;
use crate::store::home::Home;

/// Every disk keeps this much free, so that recovery records and deletions can still be written.
const LEAST_FLOOR: u64 = 16 << 20;
/// Unless the user says otherwise, the floor is a twentieth of the disk, but no more than this.
const USUAL_FLOOR: u64 = 2_000_000_000;

/// The bytes that a store may still take, and what stops it there.
#[derive(Clone, Copy)]
pub struct Room {
    pub bytes: u64,
    pub limit: Limit,
}

#[derive(Clone, Copy)]
pub enum Limit {
    /// So many bytes of the disk stay free.
    Floor(u64),
    /// All friends together may store so many bytes.
    Cap(u64),
}

impl RequestHandler {
    /// The room for all friends together. Blocks on the disk.
    pub fn room(&self) -> io::Result<Room> {
        self.count_owners();
        self.room_beside(None, 0)
    }

    /// The caller's quota, or as much of it as is really there.
    pub(super) async fn real_offer(self: &Arc<Self>, caller: &Caller) -> u64 {
        let used = self.usage(caller.owner).await.map_or(0, |(used, _)| used);
        let handler = self.clone();
        let room = self.env.work(move || handler.room()).await;
        room.map_or(caller.quota, |room| caller.quota.min(used + room.bytes))
    }

    /// The room while `owner`, whose lock is held, uses `used` bytes. [`Self::count_owners`] must
    /// have run before that lock was taken.
    pub(super) fn room_beside(&self, owner: Option<Identity>, used: u64) -> io::Result<Room> {
        let disk = &self.env.disk;
        let root = self.store.root();
        let settings = self.host().map(Home::settings);
        let floor = match settings.as_ref().map(|settings| settings.keep_free) {
            None => LEAST_FLOOR,
            Some(Some(chosen)) => chosen.max(LEAST_FLOOR),
            Some(None) => (disk.capacity(&root)? / 20).clamp(LEAST_FLOOR, USUAL_FLOOR),
        };
        let bytes = disk.free_space(&root)?.saturating_sub(floor);
        let on_disk = Room { bytes, limit: Limit::Floor(floor) };
        let Some(cap) = settings.and_then(|settings| settings.hosting_cap) else {
            return Ok(on_disk);
        };
        let bytes = cap.saturating_sub(self.store.used_by_others(owner) + used);
        Ok(if bytes < on_disk.bytes { Room { bytes, limit: Limit::Cap(cap) } } else { on_disk })
    }

    /// Makes sure that the cap counts friends who have not called since the start. Blocks on the
    /// disk.
    pub(super) fn count_owners(&self) {
        let Some(home) = self.host().filter(|home| home.settings().hosting_cap.is_some()) else {
            return;
        };
        let list = home.friends.get();
        let hosted = list.friends.iter().filter(|friend| friend.kind().stores_data_here());
        self.store.count_in(hosted.map(|friend| friend.identity));
    }

    /// The home, if this is the store that it keeps for its friends.
    fn host(&self) -> Option<&Home> {
        self.home.as_deref().filter(|_| self.hosts_friends)
    }
}
