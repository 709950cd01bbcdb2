//! A node: an owner and a holder over one home and one transport, and the work that needs both.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::recovery_state::RecoveryState;
use super::tickets::Tickets;
use super::{Failure, hints};
use crate::format::Identity;
use crate::holder::Holder;
use crate::net::limit::Limits;
use crate::net::{Hints, StockNodes, Transport};
use crate::owner::Owner;
use crate::owner::status::Status;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::store::settings::{Settings, SettingsError};
use crate::store::stats::{PeerStats, StatsDb};
use crate::store::store_move;

const MIN_CONDITIONS_PAUSE: Duration = Duration::from_secs(1);
const MAX_CONDITIONS_PAUSE: Duration = Duration::from_secs(20);

pub struct Node {
    pub home: Arc<Home>,
    pub owner: Arc<Owner>,
    pub holder: Arc<Holder>,
    pub is_daemon: bool,
    /// The dashboard's address, or why there is none, once that is known.
    pub dashboard: watch::Sender<Option<Result<String, Failure>>>,
    pub tickets: Tickets,
    pub recovery: RecoveryState,
    /// Has the daemon start again, since its home has a new identity.
    pub(super) restart: CancellationToken,
    pub(super) transport: Arc<dyn Transport>,
    /// Ends the commands that are under way when the node stops.
    pub(super) stopping: CancellationToken,
    /// How each alert hook has failed, by its name, until it next works.
    pub(super) hook_failures: Mutex<BTreeMap<&'static str, String>>,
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
        // Trouble with friends' data must not keep our own user from backing up or restoring.
        let store = store_move::open(&home).unwrap_or_else(|error| {
            tracing::warn!("friends' data cannot be kept: {error}");
            FragmentStore::expected(
                home.env.clone(),
                home.store_path(),
                Identity(home.env.random()),
            )
        });
        let listener = Arc::downgrade(&owner);
        let heard_from = move |slot| {
            if let Some(owner) = listener.upgrade() {
                owner.prober.heard_from(slot);
            }
        };
        let holder = Holder::new(home.clone(), store, transport.clone(), limits, heard_from);
        Ok(Arc::new(Self {
            home,
            owner,
            holder,
            is_daemon,
            dashboard: watch::Sender::new(None),
            tickets: Tickets::default(),
            recovery: RecoveryState::default(),
            restart: CancellationToken::new(),
            transport,
            stopping: CancellationToken::new(),
            hook_failures: Mutex::default(),
            settings_error: Mutex::default(),
        }))
    }

    /// The owner's status, with what this node stores for others added.
    pub async fn status(&self) -> Status {
        let list = self.home.friends.get();
        let mut status = self.owner.reporter.status();
        let mut problem = None;
        for peer in &mut status.peers {
            let hosted = list.named(&peer.name).filter(|friend| friend.kind().stores_data_here());
            let Some(friend) = hosted else { continue };
            match self.holder.handler.usage(friend.identity).await {
                Ok((used, deleted)) => {
                    peer.hosted_bytes = used;
                    peer.hosted_deleted_bytes = deleted;
                }
                Err(error) => problem = Some(format!("friends' data is not being served: {error}")),
            }
        }
        status.warnings.extend(problem);
        status.warnings.extend(self.store_warning().await);
        status.warnings.extend(self.full_warning().await);
        status.warnings.extend(self.home.settings().slips.iter().cloned());
        status.warnings.extend(self.network_warnings(&status.peers));
        status.warnings.extend(self.hook_warnings());
        status.warnings.extend(self.settings_error.lock().as_ref().map(settings_warning));
        status.handover = self.handover().await;
        self.describe_restores(&mut status);
        status
    }

    /// The task that forgets each holder that the user is removing, once that may be done.
    pub(super) async fn finish_removals(self: Arc<Self>) {
        loop {
            sleep(self.home.settings().probe_interval).await;
            for friend in self.home.friends.get().friends.iter().filter(|friend| friend.leaving) {
                if let Err(error) = self.try_to_forget(friend).await {
                    tracing::debug!("{error}");
                }
            }
        }
    }

    /// Ends a removal if both sides' data has moved or the user has said `--now`. Returns true if
    /// it has ended.
    pub async fn try_to_forget(&self, friend: &Friend) -> io::Result<bool> {
        let has_data_here = friend.kind().stores_data_here();
        let handler = self.holder.handler.clone();
        let identity = friend.identity;
        let (used, deleted) =
            if has_data_here { handler.fragment_usage(identity).await? } else { (0, 0) };
        let deletions = self.owner.membership.plan_removal(friend, used - deleted);
        if deletions.is_empty() {
            return Ok(false);
        }
        if has_data_here {
            self.home.env.work(move || handler.store.erase_owner(identity)).await?;
        }
        self.owner.membership.forget(&deletions).await?;
        tracing::info!("{} has been removed", friend.name);
        Ok(true)
    }

    /// The task that asks the system about the connection and the battery.
    pub(super) async fn follow_conditions(self: Arc<Self>) {
        loop {
            sleep(
                self.home
                    .settings()
                    .probe_interval
                    .clamp(MIN_CONDITIONS_PAUSE, MAX_CONDITIONS_PAUSE),
            )
            .await;
            if self.home.set_conditions(self.home.env.host.conditions().await) {
                self.owner.settings_changed();
            }
        }
    }

    /// The task that follows edits of `config.toml`, and tells the network who the friends are.
    pub(super) async fn follow_configuration(self: Arc<Self>) {
        let mut saved_hints = Hints::default();
        loop {
            let list = self.home.friends.get();
            self.tell_network_of_friends().await;
            let poll = self.home.env.poll_interval;
            while tokio::time::timeout(poll, self.home.friends.changed(&list)).await.is_err() {
                self.poll(&mut saved_hints).await;
            }
        }
    }

    pub(super) async fn tell_network_of_friends(&self) {
        let list = self.home.friends.get();
        let on_network = list.friends.iter().filter(|friend| friend.kind().is_on_network());
        let contacts = on_network.map(|friend| (friend.identity, friend.contact.clone())).collect();
        self.transport.set_friends(contacts, self.home.contact(Vec::new()).pass).await;
    }

    async fn poll(&self, saved_hints: &mut Hints) {
        let _ = self.reload_settings().await;
        let current = self.transport.hints();
        if self.is_daemon && current != *saved_hints {
            saved_hints.clone_from(&current);
            let home = self.home.clone();
            self.home.env.work(move || hints::save(&home, &current)).await;
        }
        if self.owner.state.read().is_at_rest() {
            self.home.env.host.release_memory();
        }
    }

    /// Puts `config.toml` in force if it has changed. If it is wrong, the old settings stay.
    pub async fn reload_settings(&self) -> Result<(), SettingsError> {
        // This comes first, so that a slow read cannot undo what the node itself sets meanwhile.
        let old = self.home.settings();
        let home = self.home.clone();
        let loaded =
            self.home.env.work(move || Settings::load(&*home.env.disk, &home.paths.config)).await;
        let error = loaded.as_ref().err().cloned();
        let previous_error = std::mem::replace(&mut *self.settings_error.lock(), error.clone());
        if let Some(error) = error.filter(|error| previous_error.as_ref() != Some(error)) {
            tracing::warn!("{}", settings_warning(&error));
        }
        let new = loaded?;
        if new == *old {
            return Ok(());
        }
        if needs_restart(&old, &new) {
            tracing::warn!(
                "`listen`, `announce`, `relay`, `mdns` and `upnp` change only when the daemon \
                 restarts"
            );
        }
        tracing::info!("settings reloaded");
        self.transport.set_stock_nodes(StockNodes::of(&new));
        self.home.set_settings(new);
        self.owner.settings_changed();
        Ok(())
    }
}

fn settings_warning(error: &SettingsError) -> String {
    format!("{error}; the previous settings stay in force")
}

fn needs_restart(old: &Settings, new: &Settings) -> bool {
    new.listen != old.listen
        || new.announce != old.announce
        || new.relay != old.relay
        || new.mdns != old.mdns
        || new.upnp != old.upnp
        || new.web_listen != old.web_listen
}
