//! Looking after a friend's backup while that friend is away.
//!
//! A guardian repairs ciphertext. It has no key to read it with, and holders take no deletion from it.

mod shortfalls;
mod watched;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;

use super::download::{DownloadSource, Fetcher};
use super::progress::Progress;
use super::upload::free_row;
use super::{Owner, Result};
use crate::format::fragment::{FragmentKey, Maker};
use crate::format::record::Record;
use crate::format::{Identity, PackId, pb};
use crate::holder::RequestHandler;
use crate::net::Transport;
use crate::net::link::Link;
use crate::policy::Slot;
use crate::store::friends::Friend;
use crate::words;
use shortfalls::{Shortfall, shortfalls};
use watched::Watched;

impl Owner {
    /// Watches over every friend that has left a brief here. `transport` must reach this node too.
    pub async fn guard(
        self: Arc<Self>,
        handler: Arc<RequestHandler>,
        transport: Arc<dyn Transport>,
    ) {
        let mut wards: BTreeMap<Identity, Ward> = BTreeMap::new();
        loop {
            tokio::time::sleep(self.home.settings().probe_interval).await;
            let book = self.home.friends.get();
            let away = |friend: &&Friend| {
                friend.disk.is_none() && !friend.leaving && self.missed(friend.slot) > 0.0
            };
            let away: Vec<&Friend> = book.friends.iter().filter(away).collect();
            wards.retain(|identity, _| away.iter().any(|friend| friend.identity == *identity));
            for friend in away {
                let ward = wards.entry(friend.identity).or_default();
                if let Err(error) = self.watch(friend, ward, &handler, &transport).await {
                    tracing::warn!("cannot look after the backup of {}: {error}", friend.name);
                }
            }
            if wards.is_empty() {
                let _ = self
                    .work(|owner| {
                        owner.home.env.disk.remove_tree(&owner.home.paths.cache().join(BUFFER))
                    })
                    .await;
            }
        }
    }

    fn missed(&self, slot: Slot) -> f64 {
        self.state.lock().ledger.peers.get(&slot).map_or(0.0, |peer| peer.missed)
    }

    async fn watch(
        self: &Arc<Self>,
        friend: &Friend,
        ward: &mut Ward,
        handler: &Arc<RequestHandler>,
        transport: &Arc<dyn Transport>,
    ) -> Result<()> {
        let (owner, me, handler) = (friend.identity, self.home.me.keys.identity(), handler.clone());
        if ward.orders.is_none() {
            let read = move |_: &Self| {
                handler.store.with(owner, |shelf| {
                    let brief = shelf.brief(me)?;
                    Result::Ok(
                        brief
                            .zip(shelf.newest_record()?.filter(|record| record.names_guardian(me))),
                    )
                })
            };
            ward.orders = Some(self.work(read).await?);
        }
        let Some(Some((brief, record))) = &ward.orders else { return Ok(()) };
        let link = |holder: &Friend| {
            // Our own book may know a newer address than the brief.
            let own = (holder.identity == me).then(|| self.contact());
            let contact = own
                .or_else(|| {
                    Some(self.home.friends.get().with_identity(holder.identity)?.contact.clone())
                })
                .unwrap_or_else(|| holder.contact.clone());
            Link {
                transport: transport.clone(),
                limits: self.limits.clone(),
                contact,
                certificate: self.home.me.certificate.clone(),
                owner,
            }
        };
        if ward.holders.is_empty() {
            let holders = brief
                .holders
                .iter()
                .filter_map(Friend::from_pb)
                .take(crate::store::friends::MAX_FRIENDS);
            ward.holders = holders
                .map(|holder| Watched {
                    link: link(&holder),
                    friend: holder,
                    listing: None,
                    is_online: false,
                    missed: 0.0,
                    is_stale: true,
                })
                .collect();
        }
        let now = self.home.steady.now();
        let step = ward
            .looked
            .replace(now)
            .map_or(0.0, |then| now - then)
            .min(self.home.settings().longest_step());
        for batch in ward.holders.chunks_mut(16) {
            batch.iter_mut().for_each(|holder| holder.link = link(&holder.friend));
            join_all(batch.iter_mut().map(|holder| holder.look(record, step))).await;
        }
        let is_unknown =
            |holder: &Watched| holder.listing.is_none() && holder.missed <= brief.timeout_seconds;
        if self.missed(friend.slot) <= brief.timeout_seconds || ward.holders.iter().any(is_unknown)
        {
            return Ok(());
        }
        let mut placed = 0;
        for Shortfall { pack, k, takers } in shortfalls(brief, &ward.holders) {
            if self.missed(friend.slot) == 0.0 {
                break;
            }
            placed += self.rescue(owner, brief, &mut ward.holders, pack, k, &takers).await?;
        }
        if placed > 0 {
            tracing::info!(
                "{} is away; placed {} of its backup",
                friend.name,
                words::count(placed, "new fragment")
            );
        }
        Ok(())
    }

    /// One pack at a time, so the buffer is one pack in memory and a bounded spool.
    async fn rescue(
        self: &Arc<Self>,
        owner: Identity,
        brief: &pb::Brief,
        holders: &mut [Watched],
        pack: PackId,
        k: u8,
        takers: &[Slot],
    ) -> Result<u64> {
        let spool = self.home.paths.cache().join(BUFFER);
        let mut fetcher = Fetcher::new(self.home.env.clone(), owner, spool, Progress::default());
        fetcher.spool_limit = self.home.settings().cache_size;
        let mut rows = BTreeSet::new();
        for holder in holders.iter() {
            rows.extend(holder.row(pack, k).map(|key| key.row));
            if let Some(key) = holder.row(pack, k).filter(|_| holder.is_online) {
                fetcher.add(DownloadSource::known(&holder.friend, holder.link.clone(), vec![key]));
            }
        }
        // The fetcher checks the pack's hash, so no row is made from wrong bytes.
        let Some(bytes) = fetcher.fetch_one(pack).await? else { return Ok(0) };
        let mut placed = 0;
        for holder in holders.iter_mut().filter(|holder| takers.contains(&holder.friend.slot)) {
            let key = FragmentKey {
                pack,
                k,
                row: free_row(holder.friend.slot, |row| rows.contains(&row)),
            };
            rows.insert(key.row);
            let (bytes, grant) = (bytes.clone(), brief.grant.clone());
            let fragment = self
                .work(move |this| {
                    Maker { keys: &this.home.me.keys, owner, grant: grant.as_ref() }
                        .make(&bytes, key)
                })
                .await?;
            placed += u64::from(holder.link.put(&fragment).await.is_ok());
            holder.is_stale = true;
        }
        Ok(placed)
    }
}

/// The guardian's spool, in the cache.
const BUFFER: &str = "guardian";

/// A friend who is away.
#[derive(Default)]
struct Ward {
    /// Once read: its brief and newest record, if it has made us its guardian.
    orders: Option<Option<(pb::Brief, Arc<Record>)>>,
    holders: Vec<Watched>,
    looked: Option<f64>,
}
