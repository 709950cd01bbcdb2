//! Keeping a group's roster in step with the other members.
//!
//! A roster is the founder's signed charter, and one signed card for each member. Members exchange
//! what the other lacks, so news spreads without the founder being online.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use crate::format::signed::Signable;
use crate::format::{Identity, VERSION, pb};
use crate::net::NetError;
use crate::net::link::Link;
use crate::owner::error::{Error, Result};
use crate::owner::state::{Links, SharedState};
use crate::store::friends::Friend;
use crate::store::groups::Group;
use crate::store::home::Home;

/// How many members are told at once when we have learnt something.
pub const FAN_OUT: usize = 3;
/// One exchange takes at most this many answers, as a large roster comes in parts.
const MAX_ROUNDS: usize = 4;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Rosters {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl Rosters {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// A card to replace ours, if that is out of date.
    pub(super) fn new_card(&self, group: &Group) -> Option<pb::Signed> {
        let me = &self.home.me;
        let old = group
            .cards
            .get(&me.keys.identity())
            .map(|card| card.read::<pb::Card>())
            .unwrap_or_default();
        let card = pb::Card {
            version: VERSION,
            identity: me.keys.identity().to_vec(),
            founder: group.founder.to_vec(),
            generation: me.generation,
            sequence: old.sequence,
            name: me.name.clone(),
            contact: Some(self.links.own_contact().to_pb()),
            ticket: group.ticket.clone(),
            has_left: group.has_left,
        };
        // A card of a later generation is from the machine that has taken over from this one.
        let is_outdated = card != old && old.generation <= me.generation;
        is_outdated.then(|| pb::Card { sequence: old.sequence + 1, ..card }.sign(&me.keys))
    }

    /// Changes a group, and brings our own card in it up to date.
    pub(super) async fn change_group(
        &self,
        founder: Identity,
        change: impl FnOnce(&mut Group) + Send + 'static,
    ) -> Result<Group> {
        let this = self.clone();
        let apply = move || {
            this.home.change_group(founder, |group| {
                change(group);
                let cards = this.new_card(group).into_iter().collect();
                group.merge(&pb::Roster { cards, ..Default::default() });
                group.clone()
            })
        };
        let no_group = || {
            Error::Usage("you have founded no group; `p2pbackup invite --group` starts one".into())
        };
        let group = self.home.env.work(apply).await?.ok_or_else(no_group)?;
        self.state.friends_changed();
        Ok(group)
    }

    pub(super) async fn refresh_card(&self, founder: Identity) -> Result<Group> {
        self.change_group(founder, |_| {}).await
    }

    /// Signs a changed charter for the group that we have founded, and tells its members.
    pub(super) async fn amend_charter(
        &self,
        amend: impl FnOnce(&mut Group, &mut pb::Charter) + Send + 'static,
    ) -> Result<Group> {
        let home = self.home.clone();
        let change = move |group: &mut Group| {
            let old: pb::Charter = group.charter.read();
            let mut charter = pb::Charter {
                version: VERSION,
                founder: group.founder.to_vec(),
                generation: home.me.generation,
                sequence: old.sequence + 1,
                ..old
            };
            amend(group, &mut charter);
            group.merge(&pb::Roster {
                charter: Some(charter.sign(&home.me.keys)),
                ..Default::default()
            });
        };
        let group = self.change_group(self.home.me.keys.identity(), change).await?;
        self.announce(&group).await;
        Ok(group)
    }

    /// Brings our roster and one other member's into step.
    pub async fn exchange(
        &self,
        founder: Identity,
        link: &Link,
    ) -> std::result::Result<(), NetError> {
        let Some(group) = self.home.groups.get().of(founder).cloned() else { return Ok(()) };
        let mut theirs = match link.roster(group.digest_roster()).await {
            // It does not know us yet, so we show our card.
            Err(error) if error.refusal().is_some() => {
                let known =
                    group.cards.get(&self.home.me.keys.identity()).map(|card| card.signed());
                let cards = known.or_else(|| self.new_card(&group)).into_iter().collect();
                link.roster(pb::Roster { cards, ..group.digest_roster() }).await?
            }
            answer => answer?,
        };
        for round in 0..MAX_ROUNDS {
            let roster = pb::Roster { founder: founder.to_vec(), ..theirs.clone() };
            let home = self.home.clone();
            self.home.env.work(move || home.merge_roster(&roster)).await?;
            let groups = self.home.groups.get();
            let Some(group) = groups.of(founder) else { break };
            let is_in_step = group.digest() == theirs.digest || theirs.known.is_empty();
            if is_in_step || (round > 0 && theirs.cards.is_empty()) {
                break;
            }
            theirs = link.roster(group.roster_for(&theirs.known)).await?;
        }
        Ok(())
    }

    /// Exchanges rosters with up to `most` members, chosen at random with those online first. News
    /// goes to the founder too, who may have retired the code that a newcomer has just used.
    pub(super) async fn exchange_with_some(&self, group: &Group, most: usize) {
        let list = self.home.friends.get();
        let is_member = |friend: &&Friend| {
            friend.group == Some(group.founder) || group.cards.contains_key(&friend.identity)
        };
        let mut members: Vec<&Friend> = list.friends.iter().filter(is_member).collect();
        let online = self.state.read().holders.online();
        members.sort_by_cached_key(|friend| {
            (!online.contains(&friend.slot), friend.dormant, self.home.env.random_u64())
        });
        let exchange = |friend: &&Friend| {
            let link = self.links.to(friend);
            async move {
                tokio::time::timeout(EXCHANGE_TIMEOUT, self.exchange(group.founder, &link)).await
            }
        };
        let is_founder = |friend: &&&Friend| most > 1 && friend.identity == group.founder;
        let founder = members.iter().skip(most).find(is_founder);
        join_all(members.iter().take(most).chain(founder).map(exchange)).await;
    }

    /// Tells members of a change that we have made ourselves, which nobody else can pass on yet.
    pub(super) async fn announce(&self, group: &Group) {
        self.exchange_with_some(group, 2 * FAN_OUT).await;
    }
}
