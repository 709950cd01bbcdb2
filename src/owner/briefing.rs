//! Telling our guardians what to look after.

use std::sync::Arc;

use prost::Message;

use super::Owner;
use crate::format::signed::{Signable, issue_grant};
use crate::format::{VERSION, pb};
use crate::net::{NetError, link::Link};
use crate::store::friends::Friend;

impl Owner {
    /// Brings a guardian's brief up to date with the newest record.
    pub(super) async fn give_brief(
        self: &Arc<Self>,
        guardian: &Friend,
        link: &Link,
        has: u64,
    ) -> Result<(), NetError> {
        let mut brief = {
            let state = self.state.lock();
            let Some(record) = state.record.as_ref().filter(|_| !state.ledger.superseded) else {
                return Ok(());
            };
            let (view, ledger, me) = (self.view(&state), &state.ledger, &self.home.me);
            // Recoding changes the brief without a new record, so the mark covers both.
            let ks = ledger
                .packs
                .values()
                .map(|pack| view.spread(pack).k)
                .fold(0u64, |sum, k| sum.wrapping_add(k.into()));
            let mark = record.key.sequence << 24 | ks & 0xff_ffff;
            if mark == has {
                return Ok(());
            }
            let limits = view.world.thresholds;
            let holders =
                view.book.friends.iter().filter(|friend| friend.disk.is_none() && !friend.leaving);
            let mut brief = pb::Brief {
                version: VERSION,
                owner: me.keys.identity().to_vec(),
                generation: me.generation,
                sequence: mark,
                grant: None,
                holders: holders
                    .map(|friend| pb::FriendEntry {
                        name: String::new(),
                        offered: 0,
                        ..friend.to_pb()
                    })
                    .collect(),
                packs: Vec::new(),
                max_loss_probability: limits.max_loss,
                restore_delay_seconds: limits.restore_delay,
                lifetime_seconds: limits.lifetime,
                max_redundancy: limits.max_redundancy,
                timeout_seconds: view.settings.peer_timeout.as_secs_f64(),
            };
            ledger
                .packs_in(&ledger.published_needs())
                .for_each(|(_, pack)| brief.push_pack(pack.id, view.spread(pack).k, pack.length));
            brief
        };
        let identity = guardian.identity;
        let sign = move |owner: &Self| {
            brief.grant = Some(issue_grant(&owner.home.me.keys, identity));
            brief.sign(&owner.home.me.keys).encode_to_vec()
        };
        link.put_brief(&self.work(sign).await)
            .await
            .or_else(|error| error.refusal().map(drop).ok_or(error))
    }
}
