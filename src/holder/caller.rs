//! The sender of an authorised request, and the check that it may write.

use super::reply::{Failure, refuse};
use crate::format::Identity;
use crate::format::pb::{self, RefusalCode};
use crate::format::signed::{Certificate, is_plausible_generation};
use crate::store::owner_store::OwnerStore;

/// Who is asking, and about whose data. Only `Holder` and `DiskHolder` make one, after they have
/// checked the certificate.
#[derive(Clone)]
pub(super) struct Caller {
    pub certificate: Certificate,
    /// The certificate as it was sent, to be stored if the caller becomes the writer.
    pub signed_certificate: pb::Signed,
    /// Whose data the request is about: the caller's own, unless the caller is a guardian.
    pub owner: Identity,
    /// The bytes that `owner` may store here.
    pub quota: u64,
    /// The fields of the account that the request handler cannot know, such as the holder's name.
    pub account: pb::Account,
}

impl Caller {
    pub fn is_guardian(&self) -> bool {
        self.certificate.identity != self.owner
    }

    /// Refuses unless the caller is the owner's newest installation or a guardian. An installation
    /// newer than the known writer becomes the writer, which locks the older one out.
    pub fn check_writer(&self, owner_store: &mut OwnerStore) -> Result<(), Failure> {
        let generation = self.certificate.generation;
        let rank = self.certificate.rank();
        let writer = owner_store.writer.as_ref();
        let writer_rank = writer.map(|writer| writer.certificate.rank()).unwrap_or_default();
        if generation == 0 {
            refuse(RefusalCode::Forbidden, "this installation may only read")
        } else if self.is_guardian() || rank == writer_rank {
            Ok(())
        } else if rank < writer_rank {
            refuse(RefusalCode::Superseded, "another machine has taken over this backup")
        } else if !is_plausible_generation(generation, owner_store.now()) {
            refuse(RefusalCode::Forbidden, "this installation's generation is out of range")
        } else {
            Ok(owner_store.set_writer(self.certificate, &self.signed_certificate)?)
        }
    }
}
