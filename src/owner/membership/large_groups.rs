//! Choosing which members of a large group to use. The rest are dormant: they may store here, but
//! we neither probe them nor store on them.
//!
//! Invariant: a member that has any of our data, or may have, is never made dormant.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::owner::state::{SharedState, State};
use crate::policy::Slot;
use crate::store::friends::{Friend, FriendList};
use crate::store::home::Home;
use crate::store::owner_store::BRIEF_FILE;

/// How many useful members a node tries to have. They give 16 of 20, which is within 7% of the
/// storage that any number of members could reach.
const WANTED: usize = 24;
/// It probes no more members than this, apart from those that hold its data.
const MAX_ACTIVE: usize = 36;

/// The active members that cannot take data.
#[derive(Default)]
struct Useless {
    count: usize,
    /// Those of them that nothing depends on.
    dispensable: Vec<Slot>,
}

pub struct MemberChooser {
    home: Arc<Home>,
    state: SharedState,
    /// Members that were tried and made dormant again. They are woken last.
    tried: BTreeSet<Slot>,
}

impl MemberChooser {
    pub fn new(home: Arc<Home>, state: SharedState) -> Self {
        Self { home, state, tried: BTreeSet::new() }
    }

    /// Wakes dormant members until enough are of use, and makes useless ones dormant to make room.
    pub async fn choose(&mut self) -> io::Result<()> {
        let list = self.home.friends.get();
        let members =
            || list.friends.iter().filter(|friend| friend.group.is_some() && !friend.leaving);
        let (mut dormant, active): (Vec<&Friend>, Vec<&Friend>) =
            members().partition(|friend| friend.dormant);
        if dormant.is_empty() {
            return Ok(());
        }
        let guarded: Vec<Slot> = members()
            .filter(|friend| self.is_guarded_by_us(friend))
            .map(|friend| friend.slot)
            .collect();
        let useless = find_useless(&self.state.read(), &active, &guarded);
        let missing = WANTED.saturating_sub(active.len() - useless.count);
        let excess = (active.len() + missing.min(dormant.len())).saturating_sub(MAX_ACTIVE);
        let to_rest: Vec<Slot> = useless.dispensable.into_iter().take(excess).collect();

        // Those whom we guard are always woken, as we have to notice when they are away.
        let room = (MAX_ACTIVE + to_rest.len()).saturating_sub(active.len());
        let dormant_guarded =
            dormant.iter().filter(|friend| guarded.contains(&friend.slot)).count();
        dormant.sort_by_cached_key(|friend| {
            (!guarded.contains(&friend.slot), self.tried.contains(&friend.slot), self.rank(friend))
        });
        let to_wake: Vec<Slot> = dormant
            .iter()
            .take(missing.min(room).max(dormant_guarded))
            .map(|friend| friend.slot)
            .collect();
        if to_wake.iter().any(|slot| self.tried.contains(slot)) {
            self.tried.clear();
        }
        self.tried.extend(&to_rest);
        if to_wake.is_empty() && to_rest.is_empty() {
            return Ok(());
        }
        self.apply(to_wake, to_rest).await
    }

    /// Whether the member has made us its guardian, and so has left a brief here.
    fn is_guarded_by_us(&self, friend: &Friend) -> bool {
        let brief = self.home.store_path().join(friend.identity.hex()).join(BRIEF_FILE);
        self.home.env.disk.length(&brief).is_ok()
    }

    /// Both sides rank a pair alike, so they tend to choose each other and share one connection.
    fn rank(&self, friend: &Friend) -> [u8; 32] {
        let me = self.home.me.keys.identity();
        let pair = [me.min(friend.identity).0, me.max(friend.identity).0];
        blake3::hash(&pair.concat()).into()
    }

    async fn apply(&self, to_wake: Vec<Slot>, to_rest: Vec<Slot>) -> io::Result<()> {
        let woken = to_wake.clone();
        let change = move |list: &mut FriendList| {
            for friend in &mut list.friends {
                let stays_dormant = friend.dormant && !to_wake.contains(&friend.slot);
                friend.dormant = stays_dormant || to_rest.contains(&friend.slot);
            }
        };
        self.home.edit_friends(change).await?;
        self.state.edit(|state| {
            for slot in woken {
                state.ledger.assume_empty(slot);
            }
        });
        self.state.friends_changed();
        Ok(())
    }
}

fn find_useless(state: &State, active: &[&Friend], guarded: &[Slot]) -> Useless {
    let view = state.view();
    let holdings = state.ledger.holdings();
    let mut useless = Useless::default();
    for friend in active {
        let slot = friend.slot;
        let was_tried =
            state.holders.get(slot).is_some_and(|presence| presence.last_sync.is_some());
        if !was_tried || view.can_take_data(&state.ledger, slot, view.recent_silence()) {
            continue;
        }
        useless.count += 1;
        let may_have_data = holdings.contains_key(&slot) || view.unlisted.contains(&slot);
        if !may_have_data && !friend.guardian && !guarded.contains(&slot) {
            useless.dispensable.push(slot);
        }
    }
    useless
}
