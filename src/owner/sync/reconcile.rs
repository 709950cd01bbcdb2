//! Taking what a holder says into the state: its account of our space, and its listing.

use crate::format::fragment::FragmentKey;
use crate::format::pb;
use crate::format::signed::Certificate;
use crate::net::link::Listing;
use crate::owner::error::Error;
use crate::owner::ledger::rules::deletion::{self, Deletions, Scope};
use crate::owner::state::State;
use crate::store::friends::Friend;
use crate::store::home::Me;
use crate::words;

/// What to ask of a holder after its listing.
pub struct Corrections {
    pub deletions: Deletions,
    pub to_undelete: Vec<FragmentKey>,
}

pub fn apply_account(state: &mut State, friend: &Friend, account: &pb::Account) {
    let home = state.home().clone();
    if state.records.may_write() && names_newer_writer(account, &home.me) {
        tracing::warn!("{}", Error::Superseded);
        state.records.mark_superseded();
    }
    let clock_ahead = (account.time != 0).then(|| account.time.saturating_sub(home.env.now()));
    state.holders.set_clock_ahead(friend.slot, clock_ahead);
    state.ledger.apply_account(friend, account, home.steady.now());
}

/// Only a certificate signed with our own phrase is believed, never the holder's word.
fn names_newer_writer(account: &pb::Account, me: &Me) -> bool {
    let other = account.writer.as_ref().filter(|signed| **signed != me.certificate);
    other.and_then(|signed| Certificate::read(signed).ok()).is_some_and(|writer| {
        writer.identity == me.keys.identity() && writer.rank() > (me.generation, me.installation)
    })
}

pub fn apply_listing(state: &mut State, friend: &Friend, listing: &Listing) -> Corrections {
    let slot = friend.slot;
    let was_listed = state.ledger.is_listed(slot);
    let record = state.records.newest_own(&listing.records);
    let outcome =
        state.ledger.apply_listing(friend, listing, record, &state.holders.unreadable(slot));
    if outcome.lost > 0 {
        tracing::warn!("{} no longer has {}", friend.name, words::count(outcome.lost, "fragment"));
        state.holders.count_lost(slot, outcome.lost);
    }

    let deletions = state.delete(Scope::Listing(friend, listing));
    if deletion::may_delete_from(&state.ledger, &state.records, &state.view(), friend) {
        state.ledger.garbage_counted(slot, !deletions.is_empty());
    }

    state.uploads.lift_bars(slot, listing, &state.ledger);
    apply_account(state, friend, &listing.account);
    state.ledger.finish_listing(friend, was_listed || outcome.to_undelete.is_empty());
    Corrections { deletions, to_undelete: outcome.to_undelete }
}
