//! Taking what a holder says into the state: its account of our space, its listing, or its refusal.

use crate::format::fragment::FragmentKey;
use crate::format::pb::{self, RefusalCode};
use crate::format::signed::Certificate;
use crate::net::NetError;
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

/// Takes in why a greeting failed, if that shows that the holder could not give our data back.
pub fn apply_refusal(state: &mut State, friend: &Friend, error: &NetError) {
    // A disk refuses whenever it is unplugged, which says nothing of what is on it.
    if friend.kind().is_available_on_demand() {
        return;
    }
    let is_news = match error.refusal() {
        // A member of a group that does not know us is shown our card, and may refuse that too.
        Some(RefusalCode::Stranger | RefusalCode::BadInvite) => {
            state.ledger.holder_disowned_us(friend)
        }
        Some(RefusalCode::Unavailable) => state.ledger.holder_lacks_store(friend),
        _ => false,
    };
    if is_news {
        tracing::warn!("{} {error}; what it held no longer counts", friend.name);
        state.note_loss(format!("What {} held no longer counts: it {error}.", friend.name));
    }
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
    let inquiry = state.ledger.inquiry();
    let outcome =
        state.ledger.apply_listing(friend, listing, record, &state.holders.unreadable(slot));
    if state.ledger.inquiry() != inquiry {
        state.holders.request_sync_of_online();
    }
    if outcome.lost > 0 {
        let loss =
            format!("{} no longer has {}", friend.name, words::count(outcome.lost, "fragment"));
        tracing::warn!("{loss}");
        state.note_loss(loss + ".");
        state.holders.count_lost(slot, outcome.lost);
    }

    let deletions = state.decide_and_apply(Scope::Listing(friend, listing));
    if deletion::may_delete_from(&state.ledger, &state.records, &state.view(), friend) {
        state.ledger.garbage_counted(slot, !deletions.is_empty());
    }

    state.uploads.lift_bars(slot, listing, &state.ledger);
    apply_account(state, friend, &listing.account);
    state.ledger.finish_listing(friend, was_listed || outcome.to_undelete.is_empty());
    Corrections { deletions, to_undelete: outcome.to_undelete }
}
