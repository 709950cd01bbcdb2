//! Settings that arrive late after a `recover`, and a holder's store that changes its place.

use std::path::Path;

use super::*;
use crate::cluster_test::machine::paths;
use crate::owner::maintenance::PruneOptions;

impl World {
    /// Restarts a machine with these lines added to the usual settings.
    fn restart_with_settings(&mut self, index: usize, lines: &str) {
        self.stop(index, false);
        let disk = self.machines[index].disk.clone();
        let text = format!("{SLOW_CLOCKS}\n{lines}\n");
        self.env_of(&disk).disk.write_durably(&paths().config, &[text.as_bytes()]).unwrap();
        self.start(index);
    }

    async fn store_warnings(&mut self, index: usize) -> String {
        let mut warnings = self.node(index).unwrap().status().await.warnings;
        warnings.retain(|warning| warning.contains("store at") || warning.contains("hosting"));
        warnings.concat()
    }

    /// The names of the files under `root`.
    fn file_names_under(&self, index: usize, root: &str) -> BTreeSet<String> {
        let disk = self.machines[index].disk.lock();
        let paths = disk.files().filter_map(|(path, _)| path.strip_prefix(root).ok());
        paths.map(|path| path.display().to_string()).collect()
    }
}

fn move_to(path: &str) -> Request {
    Request::HostingMove { path: path.into() }
}

#[test]
fn settings_that_only_a_sleeping_friend_knew_are_in_force_before_its_snapshots_are_pruned() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        world.stop(1, false);
        world.restart_with_settings(0, "retention.last = 100\nredundancy.max_redundancy = 5.0");
        for round in 0..14 {
            world.folder.set("round", Some(vec![round]));
            world.backup().await;
        }
        for index in [0, 2, 3] {
            world.stop(index, false);
        }
        world.start(1);
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(HOUR).await;
        world.start(2);
        world.start(3);
        world.ask(owner, Request::Prune(PruneOptions::default())).await.unwrap();
        world.pass(2 * DAY).await;
        let node = world.node(owner).unwrap();
        assert_eq!(node.owner.reporter.snapshots(true).len(), 15);
        assert_eq!(node.home.settings().thresholds.max_redundancy, 5.0);
    });
}

#[test]
fn a_move_of_the_store_that_is_cut_off_at_any_write_loses_nothing_and_can_be_finished() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.backup().await;
        world.stop(0, false);
        let files = world.file_names_under(1, "/home/store");
        let mut old = "/home/store".to_owned();
        for round in 0.. {
            let new = format!("/disk/{round}");
            world.machines[1].disk.lock().writes_until_crash = Some(1 + round / 3);
            let was_cut_off = world.ask(1, move_to(&new)).await.is_err();
            world.stop(1, round % 3 != 0);
            world.start(1);
            let store = &world.node(1).unwrap().holder.handler.store;
            store.check().unwrap();
            let root = store.root();
            assert_eq!(world.file_names_under(1, root.to_str().unwrap()), files, "{round}");

            world.ask(1, move_to(&new)).await.unwrap();
            assert_eq!(world.file_names_under(1, &new), files, "{round}");
            assert_eq!(world.file_names_under(1, &old), BTreeSet::new(), "{round}");
            assert_eq!(world.node(1).unwrap().home.settings().hosting_path, new);
            assert_eq!(world.store_warnings(1).await, "");
            old = new;
            if !was_cut_off {
                assert!(round > 100, "{round}");
                break;
            }
        }
        world.assert_restores(1).await;
    });
}

#[test]
fn a_move_that_is_given_up_leaves_no_copy() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.backup().await;
        world.machines[1].disk.lock().writes_until_crash = Some(40);
        world.ask(1, move_to("/disk")).await.unwrap_err();
        world.restart_with_settings(1, "hosting.path = '/disk'");
        assert!(world.store_warnings(1).await.contains("is not finished"));
        world.assert_restores(1).await;
        world.ask(1, move_to("/home/store")).await.unwrap();
        assert_eq!(world.file_names_under(1, "/disk"), BTreeSet::new());
        assert_eq!(world.store_warnings(1).await, "");
        world.assert_restores(1).await;
    });
}

#[test]
fn a_changed_path_starts_no_empty_store_while_the_old_one_is_away() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.backup().await;
        world.machines[1].disk.lock().lose(Path::new("/home/store"));
        world.restart_with_settings(1, "hosting.path = '/disk'");
        assert!(world.store_warnings(1).await.contains("last seen at /home/store"));
        assert_eq!(world.file_names_under(1, "/disk"), BTreeSet::new());
        world.ask(1, Request::HostingReset).await.unwrap();
        assert_eq!(world.store_warnings(1).await, "");
        world.backup().await;
        world.assert_restores(1).await;
    });
}
