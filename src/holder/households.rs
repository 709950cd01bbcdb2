//! Serving a friend who has several computers: letting another one in, sharing the quota among
//! them, and telling each of the others.
//!
//! Invariant: a computer hears only of those that have shown themselves to be of its household.

use std::sync::Arc;

use super::caller::Caller;
use super::handler::RequestHandler;
use super::reply::{Failure, refuse};
use crate::format::Identity;
use crate::format::code::Contact;
use crate::format::household::{MAX_COMPUTERS, open_kinship};
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::format::signed::Certificate;
use crate::policy::Slot;
use crate::store::friends::{Friend, FriendList};
use crate::store::home::Home;
use crate::store::owner_store::OwnerStore;

/// Makes the sender a friend, if one who is a friend already has signed for it.
pub(super) async fn enrol(
    home: &Arc<Home>,
    certificate: Certificate,
    enrol: pb::Enrol,
) -> Result<Slot, Failure> {
    let identity = certificate.identity;
    let contact = enrol.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
    let newcomer = Friend {
        identity,
        name: enrol.name,
        contact: Contact { installation: certificate.installation, ..contact },
        generation: certificate.generation,
        ..Friend::default()
    };
    let may_pair = certificate.generation > 0 && identity != home.me.keys.identity();
    let kinships = enrol.kinships;
    let add = move |list: &mut FriendList| {
        let offered = kinships.iter().take(MAX_COMPUTERS.into()).filter(|_| may_pair);
        let mut sponsors = offered.filter_map(|signed| open_kinship(signed, identity).ok());
        sponsors.find_map(|sponsor| list.enrol(sponsor, newcomer.clone()))
    };
    let Some(slot) = home.edit_friends(add).await? else {
        return refuse(RefusalCode::Stranger, "it does not know you");
    };
    tracing::info!("a friend has added the computer {}", home.friends.get().name_of(slot));
    Ok(slot)
}

/// What a friend may store here: its quota, less what its household's other computers use.
pub(super) async fn share_of_quota(
    handler: &Arc<RequestHandler>,
    list: &FriendList,
    friend: &Friend,
) -> u64 {
    let kin: Vec<Identity> = list.kin_of(friend).map(|other| other.identity).collect();
    let mut share = friend.offered;
    for other in kin {
        share = share.saturating_sub(handler.fragment_usage(other).await.map_or(0, |it| it.0));
    }
    share
}

fn kin_of(home: &Home, caller: &Caller) -> Result<Vec<Identity>, Failure> {
    let list = home.friends.get();
    match list.with_identity(caller.owner).filter(|_| !caller.is_guardian()) {
        Some(friend) => Ok(list.kin_of(friend).map(|other| other.identity).collect()),
        None => refuse(RefusalCode::Forbidden, "only a friend may ask about its household"),
    }
}

pub(super) fn list(home: &Home, caller: &Caller) -> Result<Answer, Failure> {
    Ok(Answer::Household(kin_of(home, caller)?.iter().flat_map(|other| other.0).collect()))
}

pub(super) async fn record(
    home: &Home,
    handler: &Arc<RequestHandler>,
    caller: &Caller,
    sibling: &[u8],
) -> Result<Answer, Failure> {
    let sibling = Identity::parse(sibling)?;
    if !kin_of(home, caller)?.contains(&sibling) {
        return refuse(RefusalCode::Forbidden, "it knows no such computer of yours");
    }
    match handler.with_owner_store(sibling, OwnerStore::newest_record).await? {
        Some(record) => Ok(Answer::Record(record.signed.clone())),
        None => refuse(RefusalCode::Missing, "it has no record of that computer"),
    }
}
