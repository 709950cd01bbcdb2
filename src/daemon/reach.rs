//! Tells the user when friends cannot reach this node and what would help, and makes the changes
//! that the user can ask for.

use std::io;

use super::answers::Unreachable;
use super::failure::Failure;
use super::node::Node;
use crate::net::Reachability;
use crate::net::addresses::{self, is_relayed, is_way_in};
use crate::owner::status::PeerStatus;
use crate::store::disk::Disk;
use crate::store::friends::Friend;
use crate::store::home::Paths;
use crate::store::settings::SettingsFile;

pub const INSTEAD_OF_A_HOLE: &str = "switch on UPnP or forward a port in either home's router, or \
    have either of you pair with a friend who is reachable, who will then relay for both";

const PUBLIC_OFFER: &str = "The public libp2p network can put friends through to you. Strangers \
    there would learn this computer's id and IP address, when it is online, and which computers it \
    calls or is called by. They would get no names, no files and no part of a backup.";

/// Blocks on the disk.
pub fn write_public_setting(disk: &dyn Disk, paths: &Paths) -> io::Result<()> {
    let mut file = SettingsFile::read(disk, &paths.config)?;
    file.set("network", "public", true.into(), None);
    file.write(disk)
}

impl Node {
    pub(super) async fn use_public_network(&self) -> Result<(), Failure> {
        let home = self.home.clone();
        self.home.env.work(move || write_public_setting(&*home.env.disk, &home.paths)).await?;
        Ok(self.reload_settings().await?)
    }

    /// Relays refuse the old pass from the moment that they hear of the new one.
    pub(super) async fn replace_pass(&self) -> io::Result<()> {
        self.home.edit_friends(|list| list.passes_replaced += 1).await?;
        self.tell_network_of_friends().await;
        self.owner.state.sync_all().await;
        Ok(())
    }

    /// Gives the router and the relays a moment, and then says why a code made now would be of no
    /// use in another home. Without a daemon, that is not known.
    pub(super) async fn why_unreachable(&self) -> Option<Unreachable> {
        self.transport.wait_for_way_in().await;
        let report = self.transport.reachability();
        let has_way_in = self.transport.addresses().iter().any(is_way_in);
        if !self.is_daemon || has_way_in || report.has_own_relay || report.has_stock_relay {
            return None;
        }
        let mut causes = vec![self.mapping_in_words(&report)];
        causes.extend(report.stock_problems);
        let reason = format!(
            "A friend in another home may not be able to reach you ({}). If this code fails, use \
             one of theirs, or {}.",
            causes.join("; "),
            self.ways_to_open()
        );
        let offer = (!self.home.settings().public).then(|| PUBLIC_OFFER.into());
        Some(Unreachable { reason, offer })
    }

    pub(super) fn mapping_in_words(&self, report: &Reachability) -> String {
        match &report.mapping {
            _ if !self.home.settings().upnp => "`upnp` is off".into(),
            Some(words) => words.clone(),
            None => "the router has not answered yet".into(),
        }
    }

    pub(super) fn ways_to_open(&self) -> String {
        let own = self.transport.addresses();
        let socket = own.iter().rev().filter(|it| !is_relayed(it)).find_map(addresses::socket);
        let port = socket.map_or(self.home.me.port, |socket| socket.port());
        let mut ways = format!(
            "switch on UPnP in your router, or forward TCP and UDP port {port} to this computer, \
             or pair with a friend who is reachable, who will then relay for you"
        );
        if !self.home.settings().public {
            ways += ", or run `p2pbackup invite --public`";
        }
        ways
    }

    pub(super) fn unpunched_warning(&self, friend: &Friend) -> Option<String> {
        let has_failed =
            self.transport.reachability().unpunched.contains(&friend.contact.installation);
        has_failed.then(|| {
            format!(
                "no hole could be punched between your router and that of {}, and a stock relay \
                 carries no backups; {INSTEAD_OF_A_HOLE}",
                friend.name
            )
        })
    }

    pub(super) fn network_warnings(&self, peers: &[PeerStatus]) -> Vec<String> {
        let list = self.home.friends.get();
        let away = peers.iter().filter(|peer| !peer.online && !peer.dormant);
        let away = away.filter_map(|peer| list.named(&peer.name));
        let mut warnings: Vec<String> = away.filter_map(|it| self.unpunched_warning(it)).collect();
        warnings.extend(self.owner.groups.warnings());
        warnings
    }
}
