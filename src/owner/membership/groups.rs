//! The group commands: founding, joining, closing and leaving a group.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::select_ok;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::join_error::join_error;
use super::large_groups::MemberChooser;
use super::rosters::Rosters;
use crate::format::code::{Contact, Invite};
use crate::format::escape::shown;
use crate::format::group::CodeKey;
use crate::format::{Identity, pb};
use crate::net::NetError;
use crate::net::link::Link;
use crate::owner::error::{Error, Result};
use crate::owner::state::{Links, SharedState};
use crate::store::friends::Friend;
use crate::store::groups::{Group, MAX_GROUPS};
use crate::store::home::Home;
use crate::store::name::sanitize_name;
use crate::words::quoted;

/// How many other members' contacts a group's code carries, so that it works while we are offline.
const SPARE_CONTACTS: usize = 2;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GroupRow {
    pub founder: String,
    pub members: usize,
    pub quota_bytes: u64,
    /// open, closed, left or removed.
    pub state: String,
}

pub struct Groups {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    rosters: Rosters,
}

impl Groups {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links, rosters: Rosters) -> Self {
        Self { home, state, links, rosters }
    }

    fn me(&self) -> Identity {
        self.home.me.keys.identity()
    }

    fn row(&self, group: &Group) -> GroupRow {
        let charter: pb::Charter = group.charter.read();
        let state = if group.is_shut_out(self.me()) {
            "removed"
        } else if group.has_left {
            "left"
        } else if charter.code.is_empty() {
            "closed"
        } else {
            "open"
        };
        let founder = group
            .cards
            .get(&group.founder)
            .map(|card| sanitize_name(&card.read::<pb::Card>().name));
        GroupRow {
            founder: founder.unwrap_or_default(),
            members: group.members().count(),
            quota_bytes: group.offered,
            state: state.into(),
        }
    }

    pub fn list(&self) -> Vec<GroupRow> {
        self.home.groups.get().groups.iter().map(|group| self.row(group)).collect()
    }

    /// One for each group that has put us out, until the user leaves it or joins it again.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |group: &Group| {
            format!(
                "you are no longer in the group of {0}, who has removed you, or retired its code \
                 without knowing of you; ask for a new code before its members drop your data, or \
                 run `p2pbackup group leave {0}`",
                quoted(&self.row(group).founder)
            )
        };
        let groups = self.home.groups.get();
        let joined = groups.groups.iter().filter(|group| !group.has_left);
        joined.filter(|group| group.is_shut_out(self.me())).map(warning).collect()
    }

    /// Stores a group, in place of any with the same founder.
    async fn add(&self, group: Group) -> Result<()> {
        let home = self.home.clone();
        let add = move || {
            home.groups.update(|all| {
                all.groups.retain(|other| other.founder != group.founder);
                if all.groups.len() >= MAX_GROUPS {
                    return Err(Error::Usage(format!(
                        "a node can be in at most {MAX_GROUPS} groups"
                    )));
                }
                all.groups.push(group);
                Ok(())
            })
        };
        self.home.env.work(add).await?
    }

    /// Founds our group if need be. Returns its code, and what we offer each new member.
    pub async fn invite(&self, quota: Option<u64>, default_quota: u64) -> Result<(String, u64)> {
        let me = self.me();
        let contact = self.links.own_contact();
        let secret = self.home.env.random::<16>();
        if contact.addresses.is_empty() {
            return Err(Error::NoAddress);
        }
        if self.home.groups.get().of(me).is_none() {
            self.add(Group { founder: me, offered: default_quota, ..Group::default() }).await?;
        }
        let open = move |group: &mut Group, charter: &mut pb::Charter| {
            if group.secret.is_empty() {
                group.secret = secret.to_vec();
            }
            charter.code = CodeKey::new(&group.secret).public();
            group.offered = quota.unwrap_or(group.offered);
            group.has_left = false;
        };
        let group = self.rosters.amend_charter(open).await?;
        let invite =
            Invite { contact, secret: group.secret, group: Some((me, self.spare_contacts())) };
        Ok((invite.code(), group.offered))
    }

    fn spare_contacts(&self) -> Vec<Contact> {
        let list = self.home.friends.get();
        let online = self.state.read().holders.online();
        let mut members: Vec<&Friend> = list
            .active()
            .filter(|friend| friend.group == Some(self.me()) && !friend.leaving)
            .collect();
        members.sort_by_key(|friend| !online.contains(&friend.slot));
        members.iter().take(SPARE_CONTACTS).map(|friend| friend.contact.clone()).collect()
    }

    /// Closes our group to new members.
    pub async fn retire_code(&self) -> Result<GroupRow> {
        // Whoever has joined through another member must be on the list before it closes.
        if let Some(group) = self.home.groups.get().of(self.me()) {
            self.rosters.announce(group).await;
        }
        let unheard = self.members_without_cards();
        let lists_all = unheard.is_empty() && self.has_roster();
        let close = move |group: &mut Group, charter: &mut pb::Charter| {
            let mut listed: BTreeSet<Identity> =
                group.members().map(|(member, _)| member).collect();
            if !lists_all {
                listed.extend(Identity::each(&charter.members).chain(unheard));
            }
            charter.members = listed.iter().flat_map(|member| member.0).collect();
            charter.lists_all = lists_all;
            charter.code.clear();
            group.secret.clear();
        };
        Ok(self.row(&self.rosters.amend_charter(close).await?))
    }

    /// After `recover`, the cards of our group are missing until one of its members has sent them,
    /// and a list made then must shut nobody out. A newcomer has no more of them than we have.
    fn members_without_cards(&self) -> Vec<Identity> {
        let groups = self.home.groups.get();
        let has_card = |member: &Identity| {
            groups.of(self.me()).is_some_and(|it| it.cards.contains_key(member))
        };
        let list = self.home.friends.get();
        let members = list.friends.iter().filter(|it| it.group == Some(self.me()) && !it.leaving);
        members.filter(|it| !has_card(&it.identity)).map(|member| member.identity).collect()
    }

    fn has_roster(&self) -> bool {
        let groups = self.home.groups.get();
        let others = groups.of(self.me()).into_iter().flat_map(|group| group.cards.keys());
        self.home.me.generation <= 1 || others.filter(|member| **member != self.me()).count() > 0
    }

    /// `founder` may be left out if we are in only one group.
    pub async fn leave(&self, founder: Option<&str>) -> Result<GroupRow> {
        let groups = self.home.groups.get();
        let is_meant = |group: &&Group| {
            !group.has_left
                && founder.is_none_or(|name| self.row(group).founder.eq_ignore_ascii_case(name))
        };
        let founder = match groups.groups.iter().filter(is_meant).collect::<Vec<_>>()[..] {
            [group] => group.founder,
            [] => {
                let name = shown(founder.unwrap_or("anyone"));
                return Err(Error::NotFound { kind: "group of", name, list: "group list" });
            }
            _ => {
                let message = "you are in several groups; name the founder of the one to leave";
                return Err(Error::Usage(message.into()));
            }
        };
        if founder == self.me() {
            self.retire_code().await?;
        }
        let group = self.rosters.change_group(founder, |group| group.has_left = true).await?;
        self.rosters.announce(&group).await;
        Ok(self.row(&group))
    }

    /// `offered` is the space that each member may use here.
    pub async fn join(&self, invite: Invite, offered: u64) -> Result<GroupRow> {
        let (founder, others) = invite.group.unwrap_or_default();
        if founder == self.me() {
            let message = "this code is your own group's; give it to the others";
            return Err(Error::InviteRefused(message.into()));
        }
        let known = self.home.groups.get().of(founder).cloned().unwrap_or_default();
        let ticket = CodeKey::new(&invite.secret).ticket(founder, self.me());
        let mut group = Group { founder, offered, ticket, has_left: false, ..known };
        // A roster that names one card gets every other card in answer.
        let cards = self.rosters.new_card(&group).into_iter().collect();
        let hello = pb::Roster { cards, known: vec![0; 3], ..group.digest_roster() };
        let contacts = [invite.contact].into_iter().chain(others);
        let links: Vec<Link> = contacts.map(|contact| self.links.to_contact(contact)).collect();
        group.merge(&first_answer(&links, &hello).await.map_err(join_error)?);
        if group.charter.read::<pb::Charter>().has_removed(self.me()) {
            return Err(Error::InviteRefused("the founder has removed you from this group".into()));
        }
        if group.is_shut_out(self.me()) {
            let message = "this group's code has been retired; ask its founder for a new one";
            return Err(Error::InviteRefused(message.into()));
        }
        group.merge(&hello);
        self.add(group).await?;
        let group = self.rosters.refresh_card(founder).await?;
        MemberChooser::new(self.home.clone(), self.state.clone()).choose().await?;
        Ok(self.row(&group))
    }
}

/// Asks all at once. If none answers, a refusal says more than a failure to connect.
async fn first_answer(
    links: &[Link],
    hello: &pb::Roster,
) -> std::result::Result<pb::Roster, NetError> {
    let refusal = Mutex::new(None);
    let ask = async |link: &Link| {
        let answer = link.join_group(hello.clone()).await;
        if let Err(error) = &answer
            && error.refusal().is_some()
        {
            *refusal.lock() = Some(error.clone());
        }
        answer
    };
    match select_ok(links.iter().map(|link| Box::pin(ask(link)))).await {
        Ok((roster, _)) => Ok(roster),
        Err(error) => Err(refusal.lock().take().unwrap_or(error)),
    }
}
