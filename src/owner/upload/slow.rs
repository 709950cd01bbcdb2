//! Finding the holders that are so much slower than the fastest that nobody should wait for them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::owner::state::State;
use crate::owner::state::uploads::MIN_MEASURING_TIME;
use crate::policy::Slot;
use crate::store::friends::Friend;

/// A holder is slow at under this share of the fastest one's speed.
const SLOW_SHARE: f64 = 0.4;
/// A holder that has counted as slow for this long is measured anew.
const SECOND_CHANCE_AFTER: Duration = Duration::from_secs(900);

pub fn mark_slow_holders(state: &mut State) {
    forget_old_speeds(state);
    let slow = slow_holders(state);
    let list = state.home().friends.get();
    let changed = slow.symmetric_difference(&state.uploads.transfers().slow);
    for friend in changed.filter_map(|slot| list.at(*slot)) {
        let verb = if slow.contains(&friend.slot) { "counts" } else { "no longer counts" };
        tracing::debug!("{} {verb} as slow", friend.name);
    }
    state.uploads.set_slow_holders(slow);
}

/// A slow holder is sent little, and one fragment at a time. So it may never be timed again, and
/// where the round trip limits a transfer, it would be timed at half of what the others are. With
/// no speed and no transfer, it does not count as slow, and so is timed on equal terms.
fn forget_old_speeds(state: &mut State) {
    let list = state.home().friends.get();
    let is_idle = |slot: &Slot| !state.uploads.transfers().is_sending_to(*slot);
    let due: Vec<Slot> = state.uploads.slow_for(SECOND_CHANCE_AFTER).filter(is_idle).collect();
    for friend in due.into_iter().filter_map(|slot| list.at(slot)) {
        state.holders.downlink_is_at_least(friend.identity, f64::INFINITY);
    }
}

/// Goes by finished transfers, and by how long the present ones are taking.
fn slow_holders(state: &State) -> BTreeSet<Slot> {
    let list = state.home().friends.get();
    let transfers = state.uploads.transfers();
    let min_length = state.home().env.sizes.min_timed_length();
    let friends = || {
        let served = state.uploads.order().iter().filter_map(|slot| list.at(*slot));
        served.filter(|friend| friend.kind().is_on_network())
    };
    let measured = |friend: &Friend| state.holders.downlink(friend.identity);
    let oldest =
        |friend: &Friend| transfers.to(friend.slot).min_by_key(|transfer| transfer.started);
    // Its speed if the oldest transfer ended this instant.
    let upper_bound = |friend: &Friend| {
        let transfer = oldest(friend)?;
        let bytes = transfer.length.max(min_length) * transfers.to(friend.slot).count() as u64;
        Some(bytes as f64 / transfer.started.elapsed().as_secs_f64())
    };
    let speed =
        |friend: &Friend| measured(friend).into_iter().chain(upper_bound(friend)).reduce(f64::min);
    let fastest =
        friends().filter(|friend| measured(friend).is_some()).filter_map(speed).fold(0.0, f64::max);
    let is_slow = |friend: &&Friend| {
        let takes_long =
            oldest(friend).is_some_and(|transfer| transfer.started.elapsed() >= MIN_MEASURING_TIME);
        (transfers.is_slow(friend.slot) || takes_long)
            && speed(friend).is_some_and(|speed| speed < SLOW_SHARE * fastest)
    };
    friends().filter(is_slow).map(|friend| friend.slot).collect()
}
