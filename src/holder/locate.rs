//! Telling a friend where other friends are now, so that two who have both moved to new computers
//! can find each other.
//!
//! Invariant: only a friend is answered, and only about identities that it knows already.

use super::access::Holder;
use super::caller::Caller;
use super::reply::{Failure, refuse};
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::net::link::{MAX_SOUGHT, locate_tag};
use crate::store::friends::Friend;
use crate::store::owner_store::OwnerStore;

impl Holder {
    pub(super) async fn locate(
        &self,
        caller: &Caller,
        locate: &pb::Locate,
    ) -> Result<Answer, Failure> {
        let list = self.home.friends.get();
        let is_staying = |friend: &Friend| friend.kind().is_on_network() && !friend.leaving;
        if caller.is_guardian() || !list.with_identity(caller.owner).is_some_and(is_staying) {
            return refuse(RefusalCode::Forbidden, "only a friend may ask where others are");
        }
        let tags = &locate.tags[..locate.tags.len().min(MAX_SOUGHT)];
        let mut friends = Vec::new();
        for friend in list.friends.iter().filter(|friend| is_staying(friend)) {
            if tags.contains(&locate_tag(caller.owner, friend.identity))
                && let Some(certificate) = self.certificate_of(friend).await
            {
                let contact = Some(friend.contact.to_pb());
                friends.push(pb::Whereabouts { certificate: Some(certificate), contact });
            }
        }
        Ok(Answer::Located(pb::Located { friends }))
    }

    /// The certificate of the installation in a friend's contact. The store has it after a restart,
    /// and the cache has it while the store is missing.
    async fn certificate_of(&self, friend: &Friend) -> Option<pb::Signed> {
        let installation = friend.contact.installation;
        if let Some(signed) = self.cached_certificate(installation) {
            return Some(signed);
        }
        let of_writer = move |owner_store: &mut OwnerStore| {
            let writer = owner_store.writer.as_ref();
            let current = writer.filter(|writer| writer.certificate.installation == installation);
            std::io::Result::Ok(current.map(|writer| writer.signed.clone()))
        };
        self.handler.with_owner_store(friend.identity, of_writer).await.ok().flatten()
    }
}
