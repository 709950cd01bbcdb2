//! Groups: founding, joining, keeping the roster in step, and choosing whom to use in a large one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, select_ok};
use serde::{Deserialize, Serialize};

use super::friends::not_joined;
use super::{Error, Owner, Result, State};
use crate::format::code::{Contact, Invite};
use crate::format::escape::shown;
use crate::format::group::CodeKey;
use crate::format::signed::Signable;
use crate::format::{Identity, VERSION, pb};
use crate::net::{NetError, link::Link};
use crate::policy::Slot;
use crate::store::friends::{Friend, tidy_name};
use crate::store::groups::{Group, MAX_GROUPS};

/// Members that a node tries to have at hand. They give 16 of 20, within 7% of what any number could.
const WANTED: usize = 24;
/// It never probes more members than this, but for those that hold its data.
const MOST: usize = 36;
/// Members told at once when there is news. Without news, one is asked each probe interval.
const FAN_OUT: usize = 3;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GroupRow {
    pub founder: String,
    pub members: usize,
    pub quota_bytes: u64,
    /// open, closed, left or removed.
    pub state: String,
}

impl Owner {
    fn identity(&self) -> Identity {
        self.home.me.keys.identity()
    }

    fn row(&self, group: &Group) -> GroupRow {
        let charter: pb::Charter = group.charter.read();
        let state = match () {
            () if charter.has_removed(self.identity()) => "removed",
            () if group.has_left => "left",
            () if charter.code.is_empty() => "closed",
            () => "open",
        };
        let founder = group
            .cards
            .get(&group.founder)
            .map(|card| tidy_name(&card.read::<pb::Card>().name))
            .unwrap_or_default();
        GroupRow {
            founder,
            members: group.members().count(),
            quota_bytes: group.offered,
            state: state.into(),
        }
    }

    pub fn groups(&self) -> Vec<GroupRow> {
        self.home.groups.get().groups.iter().map(|group| self.row(group)).collect()
    }

    /// A card to replace ours, if that no longer says what is so.
    fn new_card(&self, group: &Group) -> Option<pb::Signed> {
        let (me, old) = (
            &self.home.me,
            group
                .cards
                .get(&self.identity())
                .map(|card| card.read::<pb::Card>())
                .unwrap_or_default(),
        );
        let card = pb::Card {
            version: VERSION,
            identity: self.identity().to_vec(),
            founder: group.founder.to_vec(),
            generation: me.generation,
            sequence: old.sequence,
            name: me.name.clone(),
            contact: Some(self.contact().to_pb()),
            ticket: group.ticket.clone(),
            has_left: group.has_left,
        };
        (card != old && old.generation <= me.generation)
            .then(|| pb::Card { sequence: old.sequence + 1, ..card }.sign(&me.keys))
    }

    /// Changes a group, and brings our own card up to date.
    async fn change_group(
        self: &Arc<Self>,
        founder: Identity,
        change: impl FnOnce(&Self, &mut Group) + Send + 'static,
    ) -> Result<Group> {
        let apply = move |owner: &Self| {
            owner.home.change_group(founder, |group| {
                change(owner, group);
                group.take(&pb::Roster {
                    cards: owner.new_card(group).into_iter().collect(),
                    ..Default::default()
                });
                group.clone()
            })
        };
        let group = self.work(apply).await?.ok_or_else(|| {
            Error::Usage("you have founded no group; `p2pbackup invite --group` starts one".into())
        })?;
        self.friends_changed();
        Ok(group)
    }

    async fn amend(
        self: &Arc<Self>,
        amend: impl FnOnce(&mut Group, &mut pb::Charter) + Send + 'static,
    ) -> Result<Group> {
        let change = move |owner: &Self, group: &mut Group| {
            let (me, old): (_, pb::Charter) = (&owner.home.me, group.charter.read());
            let mut charter = pb::Charter {
                version: VERSION,
                founder: group.founder.to_vec(),
                generation: me.generation,
                sequence: old.sequence + 1,
                ..old
            };
            amend(group, &mut charter);
            group.take(&pb::Roster { charter: Some(charter.sign(&me.keys)), ..Default::default() });
        };
        let group = self.change_group(self.identity(), change).await?;
        self.spread_news(&group).await;
        Ok(group)
    }

    async fn add_group(self: &Arc<Self>, group: Group) -> Result<()> {
        let add = move |owner: &Self| {
            owner.home.groups.update(|all| {
                all.groups.retain(|other| other.founder != group.founder);
                (all.groups.len() < MAX_GROUPS).then(|| all.groups.push(group))
            })
        };
        self.work(add)
            .await?
            .ok_or_else(|| Error::Usage(format!("a node can be in at most {MAX_GROUPS} groups")))
    }

    /// The code of the group that this node founds, and what it offers each new member.
    pub async fn invite_group(
        self: &Arc<Self>,
        quota: Option<u64>,
        usual_quota: u64,
    ) -> Result<(String, u64)> {
        let (me, contact, secret) = (self.identity(), self.contact(), self.home.env.random::<16>());
        if contact.addresses.is_empty() {
            return Err(Error::NoAddress);
        } else if self.home.groups.get().of(me).is_none() {
            self.add_group(Group { founder: me, offered: usual_quota, ..Group::default() }).await?;
        }
        let open = move |group: &mut Group, charter: &mut pb::Charter| {
            if group.secret.is_empty() {
                group.secret = secret.to_vec();
            }
            (charter.code, group.offered, group.has_left) =
                (CodeKey::new(&group.secret).public(), quota.unwrap_or(group.offered), false);
        };
        let group = self.amend(open).await?;
        // So that it works while we are offline.
        let mut others: Vec<Friend> = self
            .home
            .friends
            .get()
            .active()
            .filter(|friend| friend.group == Some(me) && !friend.leaving)
            .cloned()
            .collect();
        others.sort_by_cached_key(|friend| !self.state.lock().is_online(friend.slot));
        let others = others.into_iter().take(2).map(|friend| friend.contact).collect();
        Ok((
            Invite { contact, secret: group.secret, group: Some((me, others)) }.code(),
            group.offered,
        ))
    }

    pub async fn retire_code(self: &Arc<Self>) -> Result<GroupRow> {
        // Whoever has joined through another member must be on the list before it closes.
        if let Some(group) = self.home.groups.get().of(self.identity()) {
            self.spread_news(group).await;
        }
        let close = |group: &mut Group, charter: &mut pb::Charter| {
            charter.members = group.members().flat_map(|(identity, _)| identity.0).collect();
            (charter.code, group.secret) = Default::default();
        };
        Ok(self.row(&self.amend(close).await?))
    }

    pub(super) async fn expel(self: &Arc<Self>, member: Identity) -> Result<()> {
        self.amend(move |_, charter| charter.removed.extend(member.0)).await.map(drop)
    }

    pub async fn leave_group(self: &Arc<Self>, founder: Option<&str>) -> Result<GroupRow> {
        let groups = self.home.groups.get();
        let is_meant = |group: &&Group| {
            !group.has_left
                && founder.is_none_or(|name| self.row(group).founder.eq_ignore_ascii_case(name))
        };
        let founder = match groups.groups.iter().filter(is_meant).collect::<Vec<_>>()[..] {
            [group] => group.founder,
            [] => {
                return Err(Error::NotFound {
                    kind: "group of",
                    name: shown(founder.unwrap_or("anyone")),
                    list: "group list",
                });
            }
            _ => {
                return Err(Error::Usage(
                    "you are in several groups; name the founder of the one to leave".into(),
                ));
            }
        };
        if founder == self.identity() {
            self.retire_code().await?;
        }
        let group = self.change_group(founder, |_, group| group.has_left = true).await?;
        self.spread_news(&group).await;
        Ok(self.row(&group))
    }

    pub async fn join_group(self: &Arc<Self>, invite: Invite, offered: u64) -> Result<GroupRow> {
        let (founder, others) = invite.group.unwrap_or_default();
        if founder == self.identity() {
            return Err(Error::InviteRefused(
                "this code is your own group's; give it to the others".into(),
            ));
        }
        let known = self.home.groups.get().of(founder).cloned().unwrap_or_default();
        let mut group = Group {
            founder,
            offered,
            ticket: CodeKey::new(&invite.secret).ticket(founder, self.identity()),
            has_left: false,
            ..known
        };
        // A roster that names a card gets every other card in answer.
        let hello = pb::Roster {
            cards: self.new_card(&group).into_iter().collect(),
            known: vec![0; 3],
            ..group.greeting()
        };
        let links: Vec<Link> = [invite.contact]
            .into_iter()
            .chain(others)
            .map(|contact| self.link_to(contact))
            .collect();
        let refusal = parking_lot::Mutex::new(None);
        let ask = |link: &'_ Link| {
            let (link, hello, refusal) = (link.clone(), hello.clone(), &refusal);
            Box::pin(async move {
                link.roster(hello).await.inspect_err(|error| {
                    _ = error.refusal().map(|_| refusal.lock().replace(error.clone()))
                })
            })
        };
        let (roster, _) = select_ok(links.iter().map(ask))
            .await
            .map_err(|error| not_joined(refusal.lock().take().unwrap_or(error)))?;
        group.take(&roster);
        if group.charter.read::<pb::Charter>().has_removed(self.identity()) {
            return Err(Error::InviteRefused("the founder has removed you from this group".into()));
        }
        group.take(&hello);
        self.add_group(group).await?;
        let group = self.change_group(founder, |_, _| {}).await?;
        self.choose_members(&mut BTreeSet::new()).await?;
        let _ = tokio::time::timeout(Duration::from_secs(15), self.catch_up()).await;
        Ok(self.row(&group))
    }

    fn link_to(&self, contact: Contact) -> Link {
        self.link_in(&State::default(), &Friend { contact, ..Friend::default() })
    }

    /// Brings our roster and another member's into step.
    pub(super) async fn swap_rosters(
        self: &Arc<Self>,
        founder: Identity,
        link: &Link,
    ) -> std::result::Result<(), NetError> {
        let Some(group) = self.home.groups.get().of(founder).cloned() else { return Ok(()) };
        let own_card = || {
            group
                .cards
                .get(&self.identity())
                .map(|card| card.signed())
                .or_else(|| self.new_card(&group))
        };
        let mut theirs = match link.roster(group.greeting()).await {
            Err(error) if error.refusal().is_some() => {
                link.roster(pb::Roster {
                    cards: own_card().into_iter().collect(),
                    ..group.greeting()
                })
                .await?
            }
            answer => answer?,
        };
        for round in 0..4 {
            let copy = theirs.clone();
            self.work(move |owner| {
                owner.home.take_roster(&pb::Roster { founder: founder.to_vec(), ..copy })
            })
            .await?;
            let groups = self.home.groups.get();
            let Some(group) = groups
                .of(founder)
                .filter(|group| group.digest() != theirs.digest && !theirs.known.is_empty())
            else {
                break;
            };
            if round > 0 && theirs.cards.is_empty() {
                break;
            }
            theirs = link.roster(group.roster_for(&theirs.known)).await?;
        }
        Ok(())
    }

    /// Up to `most` members at random, those online first.
    async fn gossip(self: &Arc<Self>, group: &Group, most: usize) {
        let book = self.home.friends.get();
        let mut members: Vec<&Friend> = book
            .friends
            .iter()
            .filter(|friend| {
                friend.group == Some(group.founder) || group.cards.contains_key(&friend.identity)
            })
            .collect();
        members.sort_by_cached_key(|friend| {
            (!self.state.lock().is_online(friend.slot), friend.dormant, self.home.env.random_u64())
        });
        let swap = |friend: &&Friend| {
            let link = self.link(friend);
            async move {
                drop(
                    tokio::time::timeout(
                        Duration::from_secs(15),
                        self.swap_rosters(group.founder, &link),
                    )
                    .await,
                )
            }
        };
        join_all(members.iter().take(most).map(swap)).await;
    }

    async fn spread_news(self: &Arc<Self>, group: &Group) {
        self.gossip(group, 2 * FAN_OUT).await;
    }

    pub(super) async fn keep_groups(self: Arc<Self>) {
        let mut passed_over = BTreeSet::new();
        loop {
            let before = self.home.groups.get();
            let changed = tokio::time::timeout(
                self.home.settings().probe_interval,
                self.home.groups.changed(&before),
            )
            .await
            .is_ok();
            if changed {
                // News comes in bursts.
                tokio::time::sleep(self.home.settings().probe_interval.min(Duration::from_secs(1)))
                    .await;
                self.friends_changed();
            }
            loop {
                let now = self.home.groups.get();
                for group in now.groups.iter().filter(|_| !self.state.lock().ledger.superseded) {
                    let group = match self.new_card(group) {
                        Some(_) => self
                            .change_group(group.founder, |_, _| {})
                            .await
                            .unwrap_or_else(|_| group.clone()),
                        None => group.clone(),
                    };
                    let is_news =
                        before.of(group.founder).is_none_or(|old| old.digest() != group.digest());
                    self.gossip(&group, if is_news { FAN_OUT } else { 1 }).await;
                }
                if let Err(error) = self.choose_members(&mut passed_over).await {
                    tracing::debug!("{error}");
                }
                // What was learnt just now is passed on in turn.
                if Arc::ptr_eq(&now, &self.home.groups.get()) {
                    break;
                }
                self.friends_changed();
                tokio::time::sleep(self.home.settings().probe_interval.min(Duration::from_secs(1)))
                    .await;
            }
        }
    }

    /// Wakes dormant members until enough are of use, and puts back those that are of none.
    async fn choose_members(self: &Arc<Self>, passed_over: &mut BTreeSet<Slot>) -> Result<()> {
        let (book, me) = (self.home.friends.get(), self.identity());
        let members =
            || book.friends.iter().filter(|friend| friend.group.is_some() && !friend.leaving);
        if members().all(|friend| !friend.dormant) {
            return Ok(());
        }
        let is_ward = |friend: &Friend| {
            self.home
                .env
                .disk
                .length(
                    &self
                        .home
                        .store_path()
                        .join(friend.identity.hex())
                        .join(crate::store::owner_store::BRIEF),
                )
                .is_ok()
        };
        let wards: Vec<Slot> =
            members().filter(|friend| is_ward(friend)).map(|friend| friend.slot).collect();
        let (useless, idle): (Vec<Slot>, Vec<Slot>) = {
            let state = self.state.lock();
            let (view, holdings) = (self.view(&state), state.ledger.holdings());
            let is_useless = |friend: &&Friend| {
                let was_tried = state
                    .presence
                    .get(&friend.slot)
                    .is_some_and(|presence| presence.observed.is_some());
                was_tried && !view.is_taker(&state.ledger, friend.slot, view.lately())
            };
            let is_idle = |friend: &&Friend| {
                !holdings.contains_key(&friend.slot)
                    && !view.unheard.contains(&friend.slot)
                    && !friend.guardian
                    && !wards.contains(&friend.slot)
            };
            let useless = || members().filter(|friend| !friend.dormant).filter(is_useless);
            (
                useless().map(|friend| friend.slot).collect(),
                useless().filter(is_idle).map(|friend| friend.slot).collect(),
            )
        };
        let active = members().filter(|friend| !friend.dormant).count();
        let short = WANTED.saturating_sub(active - useless.len());
        // Both sides rank a pair alike, so they tend to choose each other and share one connection.
        let mut dormant: Vec<&Friend> = members().filter(|friend| friend.dormant).collect();
        let rank = |friend: &&Friend| {
            *blake3::hash(&[me.min(friend.identity).0, me.max(friend.identity).0].concat())
                .as_bytes()
        };
        dormant.sort_by_cached_key(|friend| {
            (!wards.contains(&friend.slot), passed_over.contains(&friend.slot), rank(friend))
        });
        let rested: Vec<Slot> = idle
            .into_iter()
            .take((active + short.min(dormant.len())).saturating_sub(MOST))
            .collect();
        let room = short
            .min((MOST + rested.len()).saturating_sub(active))
            .max(dormant.iter().filter(|friend| wards.contains(&friend.slot)).count());
        let woken: Vec<Slot> = dormant.iter().take(room).map(|friend| friend.slot).collect();
        if woken.iter().any(|slot| passed_over.contains(slot)) {
            passed_over.clear();
        }
        passed_over.extend(&rested);
        if !woken.is_empty() || !rested.is_empty() {
            let slots = woken.clone();
            let turn = move |friend: &mut Friend| {
                friend.dormant = (friend.dormant && !slots.contains(&friend.slot))
                    || rested.contains(&friend.slot)
            };
            self.home.edit_friends(move |book| book.friends.iter_mut().for_each(turn)).await?;
            // One that we have never used has nothing of ours to be heard about.
            self.edit(|state| woken.iter().for_each(|slot| state.ledger.peer(*slot).listed = true));
            self.friends_changed();
        }
        Ok(())
    }
}
