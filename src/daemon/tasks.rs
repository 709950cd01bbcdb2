//! The one list of a node's background work. The daemon, a lone command and the seeded cluster all
//! run it through `Node::run`, so a task that is added here is tested there too.
//!
//! Invariant: no task ends. If one does, or panics, the whole node stops, so it cannot fail unseen.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::loopback::Loopback;
use super::node::Node;
use crate::net::handle::Event;
use crate::owner::{Guardian, backup, membership, sync};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Runs {
    Always,
    /// In a daemon from the start, and in a lone command once that needs the holders.
    WithHolders,
    InDaemon,
}

fn list(node: &Arc<Node>) -> Vec<(Runs, BoxFuture<'static, ()>)> {
    let owner = &node.owner;
    let home = || node.home.clone();
    let state = || owner.state.clone();
    let handler = node.holder.handler.clone();
    let guardian =
        Guardian::new(home(), state(), owner.links.clone(), handler, Loopback::new(node));
    vec![
        // For friends.
        (Runs::InDaemon, guardian.run().boxed()),
        (Runs::InDaemon, node.holder.clone().run_maintenance().boxed()),
        (Runs::InDaemon, node.clone().finish_removals().boxed()),
        // Getting our own data to holders.
        (Runs::WithHolders, owner.prober.clone().run().boxed()),
        (Runs::WithHolders, owner.uploader.clone().run().boxed()),
        (Runs::WithHolders, sync::publish_records(state()).boxed()),
        (Runs::WithHolders, state().save_periodically().boxed()),
        (Runs::WithHolders, owner.merger.clone().run().boxed()),
        // Working unasked.
        (Runs::InDaemon, owner.schedule.clone().run().boxed()),
        (Runs::InDaemon, owner.maintainer.clone().run().boxed()),
        (Runs::InDaemon, membership::gossip(home(), state(), owner.rosters.clone()).boxed()),
        (Runs::InDaemon, membership::follow_siblings(home(), state(), owner.links.clone()).boxed()),
        (Runs::InDaemon, owner.finder.clone().run().boxed()),
        (Runs::InDaemon, owner.pause.clone().run().boxed()),
        (Runs::InDaemon, owner.timer.clone().run().boxed()),
        (Runs::InDaemon, owner.drills.clone().run().boxed()),
        (Runs::InDaemon, backup::watch_folders(home(), state()).boxed()),
        (Runs::InDaemon, node.clone().send_alerts().boxed()),
        // After a crash.
        (Runs::InDaemon, node.clone().search_for_backup().boxed()),
        (Runs::InDaemon, node.clone().run_restores().boxed()),
        // Following the settings, the friend list, the connection and the battery.
        (Runs::Always, node.clone().follow_conditions().boxed()),
        (Runs::Always, node.clone().follow_configuration().boxed()),
    ]
}

impl Node {
    /// Runs the background tasks and serves the network's `events`, until this future is dropped.
    pub async fn run(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        let mut tasks = self.spawn_tasks();
        // The holder bounds how many requests are served at once.
        let mut serving = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                ended = tasks.join_next() => {
                    if let Some(Err(error)) = ended && error.is_panic() {
                        std::panic::resume_unwind(error.into_panic());
                    }
                    return;
                }
                Some(_) = serving.join_next() => {}
                Some(event) = events.recv() => self.handle_event(event, &mut serving),
            }
        }
    }

    fn spawn_tasks(self: &Arc<Self>) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        for (runs, task) in list(self) {
            if runs == Runs::InDaemon && !self.is_daemon {
                continue;
            }
            let state = self.owner.state.clone();
            tasks.spawn(async move {
                if runs == Runs::WithHolders {
                    state.wait_until(|state| state.holders.may_contact()).await;
                }
                task.await;
            });
        }
        tasks
    }

    fn handle_event(&self, event: Event, serving: &mut JoinSet<()>) {
        match event {
            Event::Stream(from, stream) => {
                if let Some(serve) = self.holder.accept(from, stream) {
                    serving.spawn(serve);
                }
            }
            Event::AddressesChanged => self.owner.prober.addresses_changed(),
            Event::PeerChanged(peer) => self.owner.prober.connection_changed(peer),
        }
    }
}
