//! A guardian's brief: the packs, holders and thresholds that it needs to repair our backup.

use prost::Message;

use crate::format::keys::Keys;
use crate::format::signed::{Signable, issue_grant};
use crate::format::{Identity, VERSION, pb};
use crate::owner::state::State;
use crate::store::friends::Friend;

/// The brief for the current record, unless it is the one with the sequence `known`.
pub fn newer_than(state: &State, known: u64) -> Option<pb::Brief> {
    let record = state.records.current_sequence().filter(|_| state.records.may_write())?;
    let ledger = &state.ledger;
    let view = state.view();
    // Recoding changes the brief without a new record, so the sequence covers both.
    let sum_of_ks: u64 = ledger.packs().map(|(_, pack)| u64::from(view.spread(pack).k)).sum();
    let sequence = record << 24 | sum_of_ks & 0xff_ffff;
    if sequence == known {
        return None;
    }
    // The guardian need not know what we call our friends and their places, or what we offer them.
    let place = |holder: &Friend| match view.holders.place_of(holder) {
        Some(number) => number.to_string(),
        None => holder.to_pb().place,
    };
    let holders = (view.holders.friends.iter())
        .filter(|holder| holder.kind().is_on_network() && !holder.leaving)
        .map(|holder| pb::FriendEntry {
            name: String::new(),
            offered: 0,
            household: Vec::new(),
            place: place(holder),
            ..holder.to_pb()
        });
    let me = &state.home().me;
    let limits = view.world.thresholds;
    let mut brief = pb::Brief {
        version: VERSION,
        owner: me.keys.identity().to_vec(),
        generation: me.generation,
        sequence,
        grant: None,
        holders: holders.collect(),
        packs: Vec::new(),
        max_loss_probability: limits.max_loss,
        restore_delay_seconds: limits.restore_delay + view.world.wait + view.world.unnoticed,
        lifetime_seconds: limits.lifetime,
        max_redundancy: limits.max_redundancy,
        timeout_seconds: view.settings.peer_timeout.as_secs_f64(),
    };
    for (_, pack) in ledger.packs_in(&ledger.published_packs()) {
        brief.push_pack(pack.id, view.spread(pack).k, pack.length);
    }
    Some(brief)
}

/// Adds the grant that lets `guardian` store fragments for us, and signs the whole.
pub fn sign_for(mut brief: pb::Brief, keys: &Keys, guardian: Identity) -> Vec<u8> {
    brief.grant = Some(issue_grant(keys, guardian));
    brief.sign(keys).encode_to_vec()
}
