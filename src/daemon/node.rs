//! A node: an owner and a holder over one home and one transport.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::Failure;
use crate::format::{Identity, code::Contact};
use crate::holder::Holder;
use crate::net::handle::Event;
use crate::net::{NetError, Stream, Transport, limit::Limits};
use crate::owner::{Owner, status::Status};
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::store::settings::{Settings, SettingsError};
use crate::store::stats::{PeerStats, StatsDb};

pub struct Node {
    pub home: Arc<Home>,
    pub owner: Arc<Owner>,
    pub holder: Arc<Holder>,
    pub is_daemon: bool,
    /// Its address, or why there is none, once that is known.
    pub dashboard: watch::Sender<Option<Result<String, Failure>>>,
    pub(super) transport: Arc<dyn Transport>,
    /// Why `config.toml`, as it is now, is not in force.
    settings_error: Mutex<Option<SettingsError>>,
}

impl Node {
    /// Blocks on the disk.
    pub fn assemble(
        home: Arc<Home>,
        transport: Arc<dyn Transport>,
        stats: (StatsDb, BTreeMap<Identity, PeerStats>),
        is_daemon: bool,
    ) -> Result<Arc<Self>, Failure> {
        let limits = Limits::of(&home);
        let owner = Owner::open(home.clone(), transport.clone(), limits.clone(), stats, is_daemon)?;
        // Trouble with the store must not keep this node's own user from backing up or restoring.
        let store = FragmentStore::of_home(&home).unwrap_or_else(|error| {
            tracing::warn!("friends' data cannot be kept: {error}");
            FragmentStore::expected(
                home.env.clone(),
                home.store_path(),
                Identity(home.env.random()),
            )
        });
        let listener = Arc::downgrade(&owner);
        let heard_from = move |slot| {
            Weak::upgrade(&listener).into_iter().for_each(|owner| owner.heard_from(slot))
        };
        let holder = Holder::new(home.clone(), store, transport.clone(), limits, heard_from);
        Ok(Arc::new(Self {
            home,
            owner,
            holder,
            is_daemon,
            dashboard: watch::Sender::new(None),
            transport,
            settings_error: Mutex::default(),
        }))
    }

    /// Runs until dropped.
    pub async fn run(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        // The holder bounds how many of these there are.
        let (mut parts, mut serving) = (JoinSet::new(), JoinSet::new());
        parts.spawn(self.owner.clone().run());
        if self.is_daemon {
            let reaching_self =
                Arc::new(Loopback { node: Arc::downgrade(&self), serving: Mutex::default() });
            parts.spawn(self.owner.clone().guard(self.holder.handler.clone(), reaching_self));
            parts.spawn(self.holder.clone().keep_house());
            parts.spawn(self.clone().see_friends_off());
        }
        loop {
            tokio::select! {
                biased;
                ended = parts.join_next() => {
                    if let Some(Err(error)) = ended.filter(|ended| ended.as_ref().is_err_and(tokio::task::JoinError::is_panic)) {
                        std::panic::resume_unwind(error.into_panic());
                    }
                    return;
                }
                Some(_) = serving.join_next() => {}
                Some(event) = events.recv() => match event {
                    Event::Stream(from, stream) => drop(self.holder.accept(from, stream).map(|serve| serving.spawn(serve))),
                    Event::Moved => self.owner.moved(),
                    Event::Changed(peer) => self.owner.check_on(peer),
                },
            }
        }
    }

    async fn see_friends_off(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.home.settings().probe_interval).await;
            for friend in self.home.friends.get().friends.iter().filter(|friend| friend.leaving) {
                if let Err(error) = self.try_to_forget(friend).await {
                    tracing::debug!("{error}");
                }
            }
        }
    }

    /// Ends a parting if both sides' data has moved or its time is up. True if it has ended.
    pub async fn try_to_forget(&self, friend: &Friend) -> std::io::Result<bool> {
        let (used, deleted) = if friend.disk.is_some() {
            (0, 0)
        } else {
            self.holder.handler.fragment_usage(friend.identity).await?
        };
        if !self.owner.may_forget(friend, used - deleted) {
            return Ok(false);
        }
        let (handler, identity, slot) = (self.holder.handler.clone(), friend.identity, friend.slot);
        if friend.disk.is_none() {
            self.home.env.work(move || handler.store.clear(identity)).await?;
        }
        self.home.edit_friends(move |book| book.remove(slot)).await?;
        self.owner.friends_changed();
        tracing::info!("{} has been removed", friend.name);
        Ok(true)
    }

    /// Puts `config.toml` in force if it has changed. If it is wrong, the old settings stay.
    pub async fn reload_settings(&self) -> Result<(), SettingsError> {
        let home = self.home.clone();
        let loaded =
            self.home.env.work(move || Settings::load(&*home.env.disk, &home.paths.config)).await;
        let error = loaded.as_ref().err().cloned();
        if std::mem::replace(&mut *self.settings_error.lock(), error.clone()) != error {
            error
                .iter()
                .for_each(|error| tracing::warn!("{error}; the previous settings stay in force"));
        }
        let (new, old) = (loaded?, self.home.settings());
        if new != *old {
            if (
                &new.listen,
                &new.announce,
                new.relay,
                new.mdns,
                new.upnp,
                &new.hosting_path,
                new.web_listen,
            ) != (
                &old.listen,
                &old.announce,
                old.relay,
                old.mdns,
                old.upnp,
                &old.hosting_path,
                old.web_listen,
            ) {
                tracing::warn!(
                    "`listen`, `announce`, `relay`, `mdns`, `upnp` and the store's `path` change only when the daemon restarts"
                );
            }
            tracing::info!("settings reloaded");
            self.home.set_settings(new);
            self.owner.settings_changed();
        }
        Ok(())
    }

    pub async fn status(&self) -> Status {
        let (book, mut status) = (self.home.friends.get(), self.owner.status());
        let mut problem = None;
        for peer in &mut status.peers {
            let Some(friend) = book.named(&peer.name).filter(|friend| friend.disk.is_none()) else {
                continue;
            };
            match self.holder.handler.usage(friend.identity).await {
                Ok(usage) => (peer.hosted_bytes, peer.hosted_deleted_bytes) = usage,
                Err(error) => problem = Some(format!("friends' data is not being served: {error}")),
            }
        }
        status.warnings.extend(problem);
        status.warnings.extend(
            self.settings_error
                .lock()
                .iter()
                .map(|error| format!("{error}; the previous settings stay in force")),
        );
        status
    }
}

/// A guardian is usually a holder too, and asks itself as it would any other.
struct Loopback {
    node: Weak<Node>,
    serving: Mutex<JoinSet<()>>,
}

#[async_trait::async_trait]
impl Transport for Loopback {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        let node = self.node.upgrade().ok_or(NetError::Stalled)?;
        if to.installation != node.home.me.installation {
            return node.transport.open(to).await;
        }
        let (near, far) = tokio::io::duplex(256 << 10);
        let mut serving = self.serving.lock();
        while serving.try_join_next().is_some() {}
        node.holder
            .accept(to.installation, Box::new(far.compat()))
            .map(|serve| serving.spawn(serve));
        Ok(Box::new(near.compat()))
    }

    fn reset(&self, peer: crate::format::Installation) {
        self.node.upgrade().iter().for_each(|node| node.transport.reset(peer));
    }

    fn could_reach(&self, to: &Contact) -> bool {
        self.node.upgrade().is_some_and(|node| node.transport.could_reach(to))
    }
}
