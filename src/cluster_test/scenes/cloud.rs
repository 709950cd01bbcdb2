//! Files that stand in for ones in a cloud.

use super::*;

#[test]
fn what_is_only_in_the_cloud_is_not_read_and_keeps_its_last_version() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        let before = world.folder.now();
        world.folder.set("f0", Some(seeded_bytes(20, 500)));
        world.folder.set("never here", Some(seeded_bytes(21, 500)));
        world.folder.in_cloud.lock().extend(["f0", "f1", "never here"].map(String::from));
        world.folder.before_access(|folder, action, path| {
            assert!(action != "open" || !folder.in_cloud.lock().contains(path), "{path}");
        });
        let report = world.backup().await.to_string();
        assert!(report.contains("only in the cloud: 2 files"), "{report}");
        let status = serde_json::to_string(&world.node(0).unwrap().owner.reporter.status());
        assert!(status.unwrap().contains("only in the cloud"));

        world.folder.before_access(|_, _, _| {});
        world.folder.set("f0", Some(before["f0"].0.to_vec()));
        world.folder.set("never here", None);
        world.assert_restores(1).await;
    });
}
