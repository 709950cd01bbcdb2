//! The steps that the scenes in `histories` and `copies` share.

use super::*;
use crate::owner::maintenance::PruneOptions;
use crate::policy::retention::Rules;

const NO_DELETION_DELAY: &str = "hosting.delete_delay = '0s'";

impl World {
    pub(super) async fn without_deletion_delay(friends: usize) -> Self {
        Self::with(friends, &format!("{SLOW_CLOCKS}\n{NO_DELETION_DELAY}")).await
    }

    /// Writes one file and backs the folder up by name. Returns the new snapshot.
    pub(super) async fn back_up_file(&mut self, name: &str, seed: u64) -> String {
        self.folder.set(name, Some(seeded_bytes(seed, 9000)));
        let options = BackupOptions { folder: Some("data".into()), ..BackupOptions::default() };
        self.ask(self.owner, Request::Backup(options)).await.unwrap();
        self.status().snapshot.unwrap()
    }

    pub(super) async fn prune_to_last(&mut self, last: u32) {
        let rules = Some(Rules { last, ..Rules::NONE });
        self.ask(self.owner, Request::Prune(PruneOptions { rules, dry_run: false })).await.unwrap();
    }

    pub(super) fn set_awake(&mut self, friends: usize, awake: &[usize]) {
        for index in 1..=friends {
            if awake.contains(&index) { self.start(index) } else { self.stop(index, false) }
        }
    }

    pub(super) fn all_warnings(&self) -> String {
        let status = self.node(self.owner).unwrap().owner.reporter.status();
        status.warnings.concat() + &status.folders[0].warnings.concat()
    }

    pub(super) async fn assert_snapshot_has(&mut self, snapshot: &str, name: &str, seed: u64) {
        let reader = self.reader(None);
        let (report, dir) = self.restore(reader, &[1], Some(snapshot.into())).await;
        assert!(report.as_ref().is_ok_and(|report| report.is_whole()), "{report:?}");
        assert!(read_back(&dir.path().join("back"))[name] == seeded_bytes(seed, 9000));
    }

    /// Sends the first friend a row that no record names, as the first machine.
    pub(super) async fn send_stray_row(&mut self) -> FragmentKey {
        let keys = Keys::new(&self.phrase);
        let stray = fragment(&Maker::owner(&keys), 10, 500);
        let me = self.machines[0].installation;
        let transport = Arc::new(Socket { network: self.network.clone(), me });
        let certificate = Certificate::issue(&keys, me, 1);
        Link { transport, certificate, ..self.link(&keys, 1, 1) }.put(&stray).await.unwrap();
        stray.header.key
    }

    pub(super) fn lists(&self, snapshot: &str) -> bool {
        let rows = self.node(self.owner).unwrap().owner.reporter.snapshots(false);
        rows.iter().any(|row| row.id == snapshot)
    }
}
