//! The guardian's task: notice that a friend is away, watch its holders, and once the friend has
//! been silent past its own timeout, make new rows for the packs that have become unsafe.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::join_all;

use super::shortfalls::{Shortfall, shortfalls};
use super::watched::WatchedHolder;
use crate::format::fragment::{FragmentKey, Maker};
use crate::format::record::Record;
use crate::format::{Identity, pb};
use crate::holder::RequestHandler;
use crate::net::Transport;
use crate::net::link::Link;
use crate::owner::download::{DownloadSource, Fetcher};
use crate::owner::error::Result;
use crate::owner::ledger::rules::coding::free_row;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState};
use crate::store::friends::{Friend, MAX_FRIENDS};
use crate::store::home::Home;
use crate::words;

const HOLDERS_AT_ONCE: usize = 16;

/// The backup of an absent friend who has made us its guardian.
struct GuardedBackup {
    owner: Identity,
    brief: pb::Brief,
    /// Its newest record, which names us as a guardian.
    record: Arc<Record>,
    holders: Vec<WatchedHolder>,
    /// When its holders were last tried, on the steady clock.
    last_look: Option<f64>,
}

pub struct Guardian {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    /// Serves what friends store here, their briefs included.
    handler: Arc<RequestHandler>,
    /// Reaches this node too, since a guardian is usually one of the holders.
    transport: Arc<dyn Transport>,
}

impl Guardian {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        links: Links,
        handler: Arc<RequestHandler>,
        transport: Arc<dyn Transport>,
    ) -> Self {
        Self { home, state, links, handler, transport }
    }

    pub async fn run(self) {
        // Each friend who is away and whose brief has been looked for.
        let mut absent: BTreeMap<Identity, Option<GuardedBackup>> = BTreeMap::new();
        loop {
            tokio::time::sleep(self.home.settings().probe_interval).await;
            if !self.home.may_do_upkeep() {
                continue;
            }
            let list = self.home.friends.get();
            let is_away = |friend: &&Friend| {
                friend.kind().stores_data_here() && !friend.leaving && self.silence_of(friend) > 0.0
            };
            let away: Vec<&Friend> = list.friends.iter().filter(is_away).collect();
            absent.retain(|identity, _| away.iter().any(|friend| friend.identity == *identity));
            for friend in &away {
                if let Err(error) = self.look_after(friend, &mut absent).await {
                    tracing::warn!("cannot look after the backup of {}: {error}", friend.name);
                }
            }
            if away.is_empty() {
                let disk = self.home.env.disk.clone();
                let spool = self.spool_dir();
                let _ = self.home.env.work(move || disk.remove_tree(&spool)).await;
            }
        }
    }

    fn spool_dir(&self) -> PathBuf {
        self.home.paths.cache().join("guardian")
    }

    fn silence_of(&self, friend: &Friend) -> f64 {
        self.state.read().silent_seconds(friend.slot)
    }

    async fn look_after(
        &self,
        friend: &Friend,
        absent: &mut BTreeMap<Identity, Option<GuardedBackup>>,
    ) -> Result<()> {
        let backup = match absent.entry(friend.identity) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.read_brief(friend.identity).await?),
        };
        let Some(backup) = backup else { return Ok(()) };
        self.look_at_holders(backup).await;
        let timeout = backup.brief.timeout_seconds;
        let is_unknown =
            |holder: &WatchedHolder| holder.listing.is_none() && holder.missed <= timeout;
        if self.silence_of(friend) <= timeout || backup.holders.iter().any(is_unknown) {
            return Ok(());
        }
        let mut placed = 0;
        for shortfall in shortfalls(&backup.brief, &backup.holders) {
            // The friend is back, and does its own repairs.
            if self.silence_of(friend) == 0.0 {
                break;
            }
            placed += self.repair(backup, &shortfall).await?;
        }
        if placed > 0 {
            let fragments = words::count(placed, "new fragment");
            tracing::info!("{} is away; placed {fragments} of its backup", friend.name);
        }
        Ok(())
    }

    /// Returns `None` if the friend has not made us its guardian.
    async fn read_brief(&self, owner: Identity) -> Result<Option<GuardedBackup>> {
        let me = self.home.me.keys.identity();
        let handler = self.handler.clone();
        let read = move || {
            handler.store.with_owner(owner, |store| {
                let brief = store.brief(me)?;
                let record = store.newest_record()?.filter(|record| record.names_guardian(me));
                Result::Ok(brief.zip(record))
            })
        };
        let Some((brief, record)) = self.home.env.work(read).await? else { return Ok(None) };
        let watch = |friend: Friend| WatchedHolder {
            link: self.link_to(&friend, owner),
            friend,
            listing: None,
            is_online: false,
            missed: 0.0,
            is_stale: true,
        };
        let holders =
            brief.holders.iter().filter_map(Friend::from_pb).take(MAX_FRIENDS).map(watch).collect();
        Ok(Some(GuardedBackup { owner, brief, record, holders, last_look: None }))
    }

    /// A link for asking about the fragments of `owner`.
    fn link_to(&self, holder: &Friend, owner: Identity) -> Link {
        let contact = if holder.identity == self.home.me.keys.identity() {
            self.links.own_contact()
        } else {
            // Our own friend list may have a newer address than the brief.
            let list = self.home.friends.get();
            list.with_identity(holder.identity).unwrap_or(holder).contact.clone()
        };
        Link { transport: self.transport.clone(), owner, ..self.links.to_contact(contact) }
    }

    async fn look_at_holders(&self, backup: &mut GuardedBackup) {
        let now = self.home.steady.now();
        let since_last = backup.last_look.replace(now).map_or(0.0, |then| now - then);
        let step = since_last.min(self.home.settings().max_probe_gap());
        for batch in backup.holders.chunks_mut(HOLDERS_AT_ONCE) {
            for holder in batch.iter_mut() {
                holder.link = self.link_to(&holder.friend, backup.owner);
            }
            join_all(batch.iter_mut().map(|holder| holder.look(&backup.record, step))).await;
        }
    }

    /// Repairs one pack, so that only one is in memory. Returns how many rows were placed.
    async fn repair(&self, backup: &mut GuardedBackup, shortfall: &Shortfall) -> Result<u64> {
        let Shortfall { pack, k, ref takers } = *shortfall;
        let owner = backup.owner;
        let mut fetcher =
            Fetcher::new(self.home.env.clone(), owner, self.spool_dir(), Progress::default());
        fetcher.spool_limit = self.home.settings().cache_size;
        let mut taken_rows = BTreeSet::new();
        for holder in &backup.holders {
            let Some(key) = holder.row(pack, k) else { continue };
            taken_rows.insert(key.row);
            if holder.is_online {
                fetcher.add(DownloadSource::known(&holder.friend, holder.link.clone(), vec![key]));
            }
        }
        // The fetcher checks the pack's hash, so no row is made from wrong bytes.
        let Some(bytes) = fetcher.fetch_one(pack).await? else { return Ok(0) };
        let mut placed = 0;
        for holder in
            backup.holders.iter_mut().filter(|holder| takers.contains(&holder.friend.slot))
        {
            let row = free_row(holder.friend.slot, |row| taken_rows.contains(&row));
            taken_rows.insert(row);
            let bytes = bytes.clone();
            let grant = backup.brief.grant.clone();
            let keys = self.home.me.keys.clone();
            let make = move || {
                Maker { keys: &keys, owner, grant: grant.as_ref() }
                    .make(&bytes, FragmentKey { pack, k, row })
            };
            let fragment = self.home.env.work(make).await?;
            if holder.link.put(&fragment).await.is_ok() {
                placed += 1;
            }
            holder.is_stale = true;
        }
        Ok(placed)
    }
}
