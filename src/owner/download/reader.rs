//! The keys and connections with which one identity's backup is read from its holders.

use std::sync::Arc;

use crate::format::keys::Keys;
use crate::format::signed::Certificate;
use crate::format::{Installation, pb};
use crate::holder::{RequestHandler, disk::DiskHolder};
use crate::net::{Transport, limit::Limits, link::Link};
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend, Location};

/// Everything that is needed to ask holders for one identity's backup.
#[derive(Clone)]
pub struct Reader {
    pub env: Arc<Env>,
    pub keys: Arc<Keys>,
    pub transport: Arc<dyn Transport>,
    pub limits: Arc<Limits>,
    /// Proves to holders that this installation acts for the identity.
    pub certificate: pb::Signed,
    /// See [`Link::is_restoring`].
    pub is_restoring: bool,
}

impl Reader {
    /// A reader with no bandwidth limits and a certificate of generation 0. That allows reading
    /// and nothing else, so a trial restore cannot harm the backup.
    pub fn new(
        env: Arc<Env>,
        keys: Arc<Keys>,
        transport: Arc<dyn Transport>,
        installation: Installation,
    ) -> Self {
        let certificate = Certificate::issue(&keys, installation, 0);
        Self { env, keys, transport, limits: Limits::unlimited(), certificate, is_restoring: true }
    }

    /// The same installation as a reader of another identity's backup.
    pub fn acting_for(&self, keys: Keys) -> Self {
        let installation = Certificate::read(&self.certificate).map(|it| it.installation);
        let certificate = Certificate::issue(&keys, installation.unwrap_or_default(), 0);
        Self { keys: Arc::new(keys), certificate, ..self.clone() }
    }

    /// Makes the link over which requests go to one holder.
    pub fn link(&self, friend: &Friend) -> Link {
        let transport = match friend.location() {
            Location::Disk(place) => self.disk_transport(friend, place),
            Location::Network(_) => self.transport.clone(),
        };
        Link {
            transport,
            limits: self.limits.clone(),
            contact: friend.contact.clone(),
            certificate: self.certificate.clone(),
            owner: self.keys.identity(),
            is_restoring: self.is_restoring,
        }
    }

    /// Serves a disk from inside this process. Its quota is 0, since nothing is written to it.
    fn disk_transport(&self, friend: &Friend, place: &DiskPlace) -> Arc<dyn Transport> {
        let store = FragmentStore::expected(self.env.clone(), place.path.clone(), friend.identity);
        let handler = RequestHandler::for_disk(self.env.clone(), store, None);
        DiskHolder::new(handler, 0)
    }
}
