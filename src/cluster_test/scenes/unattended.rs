//! Work that a daemon does with no command. Each scene fails if its task is missing from the list
//! in `daemon/tasks.rs`.

use super::*;
use crate::cluster_test::machine::paths;
use crate::owner::status::Status;

const MINUTE: Duration = Duration::from_secs(60);

/// Lets time pass until `condition` holds. Panics if that takes longer than `limit`.
async fn wait_until(
    world: &mut World,
    limit: Duration,
    what: &str,
    condition: impl Fn(&World) -> bool,
) {
    let started = Instant::now();
    while !condition(world) {
        assert!(started.elapsed() < limit, "waited in vain for {what}: {:?}", world.status());
        world.pass(5 * MINUTE).await;
    }
}

fn owner_status(world: &World) -> Status {
    world.node(world.owner).unwrap().owner.reporter.status()
}

#[test]
fn a_drill_passes_unasked() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        let has_passed = |world: &World| owner_status(world).drill.last_passed.is_some();
        assert!(!has_passed(&world));
        // The first drill is due six hours after the first backup.
        wait_until(&mut world, 2 * DAY, "a drill", has_passed).await;
    });
}

#[test]
fn an_edit_starts_a_backup_long_before_the_interval() {
    on_virtual_time(async {
        let settings = "backup.interval = '30d'\nmaintenance.probe_interval = '20m'";
        let mut world = World::with(3, settings).await;
        world.backup().await;
        // Any backup that the first files have caused is over after this.
        world.pass(2 * HOUR).await;
        assert_eq!(world.status().files, 6);

        world.folder.set("new", Some(seeded_bytes(99, 9000)));
        let is_backed_up = |world: &World| {
            let status = world.status();
            status.files == 7 && status.state == FolderState::Safe
        };
        wait_until(&mut world, 6 * HOUR, "a backup of the edit", is_backed_up).await;
        world.assert_restores(1).await;
    });
}

#[test]
fn the_alert_hook_hears_when_holders_die() {
    on_virtual_time(async {
        let settings = format!(
            "{SLOW_CLOCKS}\nmaintenance.peer_timeout = '1d'\n\
             hooks.on_alert = 'notify'\nhooks.stale_after = '60d'"
        );
        let mut world = World::with(5, &settings).await;
        world.backup().await;
        // Only a folder that the alert task has seen safe can be reported as no longer safe.
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Safe);
        assert!(world.hooks.lock().is_empty());

        // One friend stays, so that the owner can tell that its own network works.
        for index in 2..6 {
            world.stop(index, true);
        }
        let has_alerted = |world: &World| {
            let hooks = world.hooks.lock();
            hooks.iter().any(|line| line.starts_with("notify EVENT=unsafe FOLDER=data "))
        };
        wait_until(&mut world, 14 * DAY, "an alert", has_alerted).await;
    });
}

#[test]
fn an_edited_config_file_comes_into_force_with_no_command() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.pass(HOUR).await;
        assert!(world.status().last_restorable.is_none());

        let settings = "backup.interval = '1h'\nmaintenance.probe_interval = '20m'";
        let home = world.node(world.owner).unwrap().home.clone();
        home.env.disk.write_durably(&paths().config, &[settings.as_bytes()]).unwrap();
        let is_backed_up = |world: &World| world.status().last_restorable.is_some();
        wait_until(&mut world, 6 * HOUR, "a scheduled backup", is_backed_up).await;
        assert_eq!(home.settings().interval, Some(HOUR));
    });
}

#[test]
fn only_a_restore_has_a_holder_put_other_work_aside() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.backup().await;
        let gives_way =
            |world: &World| world.node(1).unwrap().owner.links.limits().is_serving_restore();
        let audit = Request::Check(CheckOptions { read_data: true, repair: false });
        for request in [audit, Request::Drill { wait: Duration::ZERO }] {
            world.ask(0, request).await.unwrap();
            assert!(!gives_way(&world));
        }
        world.assert_restores(1).await;
        assert!(gives_way(&world));
    });
}
