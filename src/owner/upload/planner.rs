//! Making the upload plan.
//!
//! A plan is made after nearly every pack of a scan. To keep a first backup from taking time in the
//! square of its size, packs that need no attention are "parked": only their sums go into the next
//! plan. Whatever else could change their placement invalidates the plan, which unparks them.

use roaring::MultiOps;

use super::queues::{Backlog, QUEUE_LENGTH, QueueBuilder};
use crate::owner::ledger::PackSet;
use crate::owner::ledger::alike::{Holdings, add_holdings};
use crate::owner::ledger::rules::coding::{has_open_target, new_target};
use crate::owner::ledger::rules::groups::{PackGroups, candidates};
use crate::owner::ledger::rules::pack_k::PackK;
use crate::owner::ledger::rules::view::View;
use crate::owner::state::uploads::Plan;
use crate::owner::state::{State, SyncRequest};
use crate::policy::placement::{self, Candidate};
use crate::policy::ration::ration;
use crate::policy::schedule::{self, OnlinePeer};
use crate::policy::{ASSUMED_DOWNLINK, Slot, Spread};
use crate::store::friends::Friend;

#[derive(Default)]
pub struct Planner {
    /// The k for new packs and the number of folders, which the sums below depend on.
    basis: (u8, usize),
    parked: PackSet,
    parked_groups: PackGroups,
    parked_holdings: Holdings,
    /// The parked packs that are still to be sent.
    backlog: Backlog,
    /// Plans made since the backlog began.
    backlog_age: usize,
}

impl Planner {
    pub fn replan(&mut self, state: &mut State) {
        let view = state.view();
        let wanted = state.ledger.wanted_packs();
        let k = view.k(&state.ledger);
        let basis = (k, state.ledger.folders().len());
        // New packs must not keep a backlog out of the queues for long.
        let is_overdue = self.backlog_age > QUEUE_LENGTH / 2;
        if state.uploads.is_plan_invalid()
            || self.basis != basis
            || is_overdue
            || !self.parked.is_subset(&wanted)
        {
            *self = Self { basis, ..Self::default() };
        }
        let open = &wanted - &self.parked;
        let transfers = state.uploads.transfers();
        let holdings = add_holdings(self.parked_holdings.clone(), state.ledger.alike_in(&open));
        let mut ks = PackK::new(&state.ledger, &view, &holdings);
        let undecided = state.ledger.packs_among(&open, |pack| has_open_target(pack, &view));
        let new_k = |no, pack: &_| new_target(pack, &mut ks, || transfers.is_sending(no));
        state.ledger.retarget(&undecided, new_k);

        let order = order_of_service(state, &view);
        let (copy_takers, row_takers): (Vec<Candidate>, Vec<Candidate>) =
            candidates(&state.ledger, &view, transfers, order.iter().copied(), &holdings)
                .into_iter()
                .partition(|holder| view.stores_whole_packs(holder.slot));
        let mut all = self.parked_groups.without_members();
        all.add(&state.ledger, &view, transfers, &open);
        let asleep = view
            .row_taker_slots(&state.ledger, f64::INFINITY)
            .filter(|slot| !view.is_online(*slot));
        let asleep = candidates(&state.ledger, &view, transfers, asleep, &holdings);
        let targets = place(&all, &row_takers, &asleep, &view);

        let mut builder = QueueBuilder::new(&self.backlog, row_takers.iter().chain(&copy_takers));
        builder.add_rows(state, &view, &all, &targets, &order);
        for holder in &copy_takers {
            builder.add_copies(state, holder.slot, &open);
        }
        let is_short = |position: usize| all.groups[position].spread != targets[position];
        if self.parked_need_attention(is_short, &builder) {
            *self = Self::default();
            return self.replan(state);
        }
        let at_target = (0..targets.len()).filter(|position| !is_short(*position));
        let planned = at_target.map(|position| &all.members[position]).union() | &builder.packs;
        let idle = planned - &self.parked - &builder.queued - transfers.packs();
        self.park(state, &view, &idle, &builder);

        let QueueBuilder { queues, packs, bytes, .. } = builder;
        state
            .uploads
            .set_plan(Plan { order, queues, packs, bytes, parked: self.parked.clone() }, &wanted);
        send_records_after_copies(state, &view, &copy_takers);
    }

    /// A backup that has grown may need more holders for its older packs too, and a holder with
    /// nothing in its queue should get its part of the backlog.
    fn parked_need_attention(
        &self,
        is_short: impl Fn(usize) -> bool,
        builder: &QueueBuilder,
    ) -> bool {
        let mut groups = self.parked_groups.members.iter().enumerate();
        groups.any(|(position, members)| {
            is_short(position) && !members.is_subset(&self.backlog.packs)
        }) || self.backlog.bytes.keys().any(|slot| !builder.queues.contains_key(slot))
    }

    fn park(&mut self, state: &State, view: &View, packs: &PackSet, builder: &QueueBuilder) {
        self.parked |= packs;
        self.parked_groups.add(&state.ledger, view, state.uploads.transfers(), packs);
        self.parked_holdings =
            add_holdings(std::mem::take(&mut self.parked_holdings), state.ledger.alike_in(packs));
        self.backlog.packs |= packs & &builder.packs;
        for upload in builder.overflow.iter().filter(|upload| packs.contains(upload.pack)) {
            *self.backlog.bytes.entry(upload.slot).or_default() += u64::from(upload.length);
        }
        if !self.backlog.packs.is_empty() {
            self.backlog_age += 1;
        }
    }
}

/// The spread that each group should reach. If room is scarce, it is shared out between folders.
fn place(
    all: &PackGroups,
    holders: &[Candidate],
    asleep: &[Candidate],
    view: &View,
) -> Vec<Spread> {
    let targets = placement::plan_among_sleepers(&all.groups, holders, asleep, &view.world);
    let row_of_all: u64 =
        all.groups.iter().map(|group| group.bytes / u64::from(group.spread.k.max(1))).sum();
    if view.folders.folders.len() > 1
        && holders.iter().any(|holder| !holder.has_room(row_of_all, false))
    {
        return ration(&all.groups, targets, holders, &view.world);
    }
    targets
}

/// The holders that can be sent something now, in the order of the scheduling policy.
fn order_of_service(state: &State, view: &View) -> Vec<Slot> {
    if !state.may_back_up() {
        return Vec::new();
    }
    let describe = |friend: &Friend| {
        let presence =
            state.holders.get(friend.slot).filter(|presence| !presence.is_backing_off())?;
        Some(OnlinePeer {
            slot: friend.slot,
            connected_seconds: presence.online_since?.elapsed().as_secs_f64(),
            availability: view.world.holder(friend.slot).availability,
            speed: state.holders.downlink(friend.identity).unwrap_or(ASSUMED_DOWNLINK),
        })
    };
    let takers = view.holders.friends.iter().filter(|holder| state.may_send_to(holder));
    let mut online: Vec<OnlinePeer> = takers.filter_map(describe).collect();
    schedule::order(view.settings.policy, &mut online, state.uploads.seed());
    online.iter().map(|peer| peer.slot).collect()
}

/// A holder of whole copies gets the record only once it has all the packs that it can take.
fn send_records_after_copies(state: &mut State, view: &View, holders: &[Candidate]) {
    for friend in holders.iter().filter_map(|holder| view.holders.at(holder.slot)) {
        if !state.uploads.has_work_for(friend.slot) && state.awaits_record(friend) {
            state.holders.request_sync(friend.slot, SyncRequest::Normal);
        }
    }
}
