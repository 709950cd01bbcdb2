//! Making links to holders: over the network to a friend, or inside this process to a disk.

use std::path::PathBuf;
use std::sync::Arc;

use super::parts::State;
use super::shared::SharedState;
use crate::format::code::Contact;
use crate::holder::RequestHandler;
use crate::net::Transport;
use crate::net::limit::Limits;
use crate::net::link::Link;
use crate::owner::download::{DownloadSource, Reader, Remote};
use crate::owner::progress::Progress;
use crate::policy::Slot;
use crate::store::friends::Friend;
use crate::store::home::Home;

#[derive(Clone)]
pub struct Links {
    home: Arc<Home>,
    state: SharedState,
    transport: Arc<dyn Transport>,
    limits: Arc<Limits>,
    is_restoring: bool,
}

impl Links {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        transport: Arc<dyn Transport>,
        limits: Arc<Limits>,
    ) -> Self {
        Self { home, state, transport, limits, is_restoring: false }
    }

    /// The same links for a restore, for which holders put other work aside.
    pub fn restoring(&self) -> Self {
        Self { is_restoring: true, ..self.clone() }
    }

    pub fn transport(&self) -> &dyn Transport {
        &*self.transport
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// How others reach this node.
    pub fn own_contact(&self) -> Contact {
        self.home.contact(self.transport.addresses())
    }

    /// A link over the network, also to someone who is not in the friend list.
    pub fn to_contact(&self, contact: Contact) -> Link {
        Link {
            transport: self.transport.clone(),
            limits: self.limits.clone(),
            contact,
            certificate: self.home.me.certificate.clone(),
            owner: self.home.me.keys.identity(),
            is_restoring: self.is_restoring,
        }
    }

    pub fn to(&self, friend: &Friend) -> Link {
        self.to_while_locked(&self.state.read(), friend)
    }

    /// The same, for a caller that holds the state's lock.
    pub fn to_while_locked(&self, state: &State, friend: &Friend) -> Link {
        let link = self.to_contact(friend.contact.clone());
        match state.holders.get(friend.slot).and_then(|presence| presence.disk.clone()) {
            Some(disk) => Link { transport: disk, limits: Limits::unlimited(), ..link },
            None => link,
        }
    }

    /// What serves the holder, if it is served from inside this process.
    pub fn local_handler(&self, slot: Slot) -> Option<Arc<RequestHandler>> {
        Some(self.state.read().holders.get(slot)?.disk.as_ref()?.handler.clone())
    }

    /// Our own backup as its holders have it, whatever the ledger says.
    pub fn remote(&self, spool: PathBuf, progress: Progress) -> Remote {
        let reader = Reader {
            env: self.home.env.clone(),
            keys: self.home.me.keys.clone(),
            transport: self.transport.clone(),
            limits: self.limits.clone(),
            certificate: self.home.me.certificate.clone(),
            is_restoring: self.is_restoring,
        };
        let mut remote = Remote::new(reader, spool, progress);
        for friend in self.home.friends.get().active() {
            remote.fetcher.add(DownloadSource::new(friend, self.to(friend)));
        }
        remote
    }
}
