//! The main job: back up, lose the machine, restore from any k holders.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, Ran, Running, wait_until};
use crate::tree;

/// 4 of 6 is just short of the usual threshold.
pub const FOUR_OF_SIX: &str = "redundancy.k = 4\nredundancy.max_loss_probability = 2e-4";

#[test]
fn any_four_of_six_holders_and_the_phrase_bring_everything_back() {
    let mut cluster = Cluster::new(6, FOUR_OF_SIX);
    tree::sample(&cluster.data);
    let original = tree::describe(&cluster.data);
    let folder = &cluster.backup(0)["folders"][0];
    assert_eq!(
        [&folder["state"], &folder["k"], &folder["n"]],
        [&json!("safe"), &json!(4), &json!(6)]
    );
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();

    for (a, b) in (0..6).flat_map(|a| (a + 1..6).map(move |b| (a, b))) {
        [a, b].into_iter().for_each(|index| cluster.holders[index].kill());
        let target = format!("without-{a}-{b}");
        cluster
            .rescue((0..6).find(|index| ![a, b].contains(index)).unwrap(), &target, &[])
            .exits(0);
        cluster.assert_restored(&target, &original);
        [a, b].into_iter().for_each(|index| cluster.holders[index].start());
    }

    (0..3).for_each(|index| cluster.holders[index].stop());
    cluster.rescue(5, "impatient", &["--wait", "0s"]).exits(1).says("h0, h1 and h2");
    let mut restore = Running::start(&mut cluster.rescue_command(5, "patient", &[]));
    wait_until("it says what it waits for", || {
        restore.said().contains("Waiting for any 1 of h0, h1 and h2 to come online")
    });
    assert!(!restore.has_ended());
    cluster.holders[1].start();
    restore.finish().exits(0);
    cluster.assert_restored("patient", &original);
    assert!(!cluster.dir.join("nowhere").exists());
}

#[test]
fn holders_that_are_never_online_together_are_enough() {
    let mut cluster = Cluster::new(4, "redundancy.k = 2\nbackup.cache_size = '8MB'");
    tree::fill(&cluster.data, 1, 10, 4_000_000);
    let original = tree::describe(&cluster.data);
    cluster.holders.iter_mut().for_each(Node::stop);
    cluster.backup(5);
    for holder in &mut cluster.holders {
        holder.start();
        wait_until("it has its share", || {
            holder.stored_bytes() > 20_000_000 && cluster.owner.status()["sending_bytes"] == 0
        });
        holder.stop();
        let cached: u64 = tree::files(&cluster.owner.home.join("cache"))
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|meta| meta.len())
            .sum();
        assert!(cached <= 8_000_000, "{cached}");
    }
    // The first has not been seen since the snapshot became restorable.
    cluster.holders[0].start();
    wait_until("it is safe", || cluster.owner.folder()["state"] == "safe");
    cluster.owner.destroy();

    // Each of two holders comes once, and the first before anything can be decoded.
    let restore = Running::start(&mut cluster.rescue_command(0, "back", &[]));
    let spooled = || {
        tree::files(&cluster.dir.join("back"))
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|meta| meta.len())
            .sum::<u64>()
    };
    wait_until("it has all that the first holder has", || {
        spooled() >= cluster.holders[0].stored_bytes()
    });
    cluster.holders[0].stop();
    cluster.holders[3].start();
    restore.finish().exits(0);
    cluster.assert_restored("back", &original);
}

#[test]
fn fragments_are_added_until_the_thresholds_are_met_and_no_further() {
    // The expected figure is the binomial tail for exactly 15 days. Five holders would be safe
    // today, and the sixth is the margin.
    let settings = "redundancy.k = 3\nredundancy.restore_delay = '15d'";
    let cluster = Cluster::new(10, settings);
    tree::fill(&cluster.data, 1, 3, 100_000);
    let backup = |more: &str| {
        cluster.owner.configure(&format!("{settings}\n{more}"));
        cluster.backup(0)["folders"][0].clone()
    };
    let usual = backup("");
    assert_eq!((&usual["n"], cluster.holding().len()), (&json!(6), 6));
    assert!(
        (usual["loss_probability"].as_f64().unwrap() / 2.483727e-06 - 1.0).abs() < 1e-4,
        "{usual}"
    );

    let tighter = backup("redundancy.max_loss_probability = 1e-5");
    assert_eq!((&tighter["n"], cluster.holding().len()), (&json!(7), 7));
    assert!(tighter["loss_probability"].as_f64().unwrap() < 1e-5);
}

#[test]
fn a_restore_time_that_the_first_holders_cannot_meet_raises_n() {
    let cluster = Cluster::new(10, "redundancy.k = 2\nredundancy.max_loss_probability = 1e-2");
    tree::fill(&cluster.data, 1, 4, 1_000_000);
    let slow = cluster.backup(0)["folders"][0].clone();
    // Until measured, each holder is taken to give 0.625 MB/s, and the downlink to be 6.25 MB/s.
    assert_eq!(slow["n"], 3);
    assert!((2.1..2.2).contains(&slow["restore_seconds"].as_f64().unwrap()), "{slow}");
    cluster
        .owner
        .configure("redundancy.k = 2\nredundancy.max_loss_probability = 1e-2\nredundancy.max_restore_time = '1.4s'");
    let fast = cluster.backup(0)["folders"][0].clone();
    assert_eq!((&fast["n"], cluster.holding().len()), (&json!(5), 5));
    assert!(fast["restore_seconds"].as_f64().unwrap() <= 1.4);
}

#[test]
fn the_least_available_online_peer_gets_the_first_fragment() {
    let mut cluster = Cluster::new(
        5,
        "redundancy.k = 1\nredundancy.max_redundancy = 1\nmaintenance.probe_interval = '100ms'",
    );
    let availability = |cluster: &Cluster, name: &str| {
        Some(cluster.owner.peer(name))
            .filter(|peer| peer["availability_assumed"] == false)
            .map(|peer| peer["availability"].as_f64().unwrap())
    };
    cluster.holders[3].stop();
    wait_until("h3 is known to be often away", || {
        availability(&cluster, "h3").is_some_and(|share| share < 0.4)
    });
    wait_until("the others are known to be there", || {
        availability(&cluster, "h4").is_some_and(|share| share > 0.9)
    });
    // What was recorded outlasts the daemon.
    cluster.owner.stop();
    assert!(availability(&cluster, "h3").unwrap() < 0.4);
    cluster.holders[3].start();
    cluster.owner.start();
    tree::sample(&cluster.data);
    cluster.backup(4);
    assert_eq!(cluster.holding(), [3]);
}

#[test]
fn one_friend_is_restorable_and_status_says_how_many_more_it_takes() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster
        .owner
        .run(["backup"])
        .exits(4)
        .says("restorable, but not safe")
        .says("2 more friends with");
    let folder = cluster.owner.folder();
    assert_eq!(
        [&folder["state"], &folder["k"], &folder["n"]],
        [&json!("restorable"), &json!(1), &json!(1)]
    );
    cluster.owner.run(["status"]).exits(0).says("1 in 52").says("seconds, if it started now");
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn holders_see_no_name_or_content_and_strangers_get_nothing() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let (holder, photo) =
        (&cluster.holders[0], fs::read(cluster.data.join("photos/2024/1-000.bin")).unwrap());
    for path in tree::files(&holder.home).into_iter().filter(|path| path.is_file()) {
        let bytes = [
            fs::read(&path).unwrap(),
            path.strip_prefix(&holder.home).unwrap().as_os_str().as_encoded_bytes().to_vec(),
        ]
        .concat();
        for secret in
            [&b"dear diary"[..], b"Nobody may read", b"photos", b"run.sh", &photo[1000..1016]]
        {
            assert!(!bytes.windows(secret.len()).any(|window| window == secret), "{path:?}");
        }
    }

    // A stranger who knows the holder's key and address, and acts as if they were paired.
    let (stranger, stored) = (Node::new(&cluster.dir, "stranger", ""), holder.fragments());
    fs::copy(cluster.owner.home.join("friends.json"), stranger.home.join("friends.json")).unwrap();
    stranger.run(["folder", "add", "data"]).exits(0);
    stranger.run(["backup"]).exits(5);
    stranger
        .run(["restore", "--target", "stolen", "--from", &holder.contact()])
        .exits(1)
        .says("knows no backup for this phrase");
    // The marker, and the one friend's shelf.
    assert_eq!(
        (holder.fragments(), holder.home.join("store").read_dir().unwrap().count()),
        (stored, 2)
    );

    let other = Node::new(&cluster.dir, "other", "");
    other.pair_with(holder, "1GB");
    other
        .run(["restore", "--target", "stolen", "--from", &holder.contact(), "--wait", "0s"])
        .exits(1)
        .says("no snapshot");
    assert!(!cluster.dir.join("stolen").exists());
}

#[test]
fn snapshots_are_incremental() {
    let cluster = Cluster::new(1, "");
    let large = tree::random(1, 40_000_000);
    tree::write(cluster.data.join("large"), &large);
    tree::sample(&cluster.data);
    // A file changed within the last tick of the clock is always read again.
    cluster.backup(4);
    cluster.backup(4);
    let unchanged = cluster.backup(4);
    assert_eq!(unchanged["folders"][0]["read_files"], 0);
    assert!(unchanged["sent_bytes"].as_u64().unwrap() < 2000, "{unchanged}");

    let first = tree::describe(&cluster.data);
    tree::write(
        cluster.data.join("large"),
        [&large[..20_000_000], &[7; 100], &large[20_000_000..]].concat(),
    );
    fs::copy(cluster.data.join("photos/2024/1-000.bin"), cluster.data.join("copy")).unwrap();
    let edited = cluster.backup(4);
    assert_eq!(edited["folders"][0]["read_files"], 2);
    assert!(edited["sent_bytes"].as_u64().unwrap() < 7_000_000, "{edited}");
    cluster.rescue(0, "new", &[]).exits(0);
    cluster.assert_restored("new", &tree::describe(&cluster.data));
    cluster.rescue(0, "old", &["--snapshot", &cluster.owner.snapshots()[0][..8]]).exits(0);
    cluster.assert_restored("old", &first);
}

#[test]
fn a_first_backup_that_cannot_finish_leaves_a_checkpoint_and_goes_on_when_there_is_room() {
    let mut cluster = Cluster::new(0, "backup.checkpoint_size = '4MB'");
    cluster.add_holder("20MB");
    tree::fill(&cluster.data, 1, 36, 1_000_000);
    cluster.owner.run(["backup"]).exits(5).says("the space at h0 is full").says("checkpoint");
    assert!(cluster.holders[0].peer("owner")["hosted_bytes"].as_u64().unwrap() <= 20_000_000);
    assert_eq!(cluster.owner.json(["snapshots"])[0]["partial"], true);
    cluster.rescue(0, "part", &[]).exits(3).says("checkpoint");
    assert!((8..20).contains(&tree::count_exact(&cluster.dir.join("part"), &cluster.data)));

    cluster.holders[0].run(["friend", "quota", "owner", "1GB"]).exits(0);
    cluster.backup(4);
    assert!(
        cluster
            .owner
            .json(["snapshots"])
            .as_array()
            .unwrap()
            .iter()
            .all(|row| row["partial"] == false)
    );
    assert!(cluster.stored_bytes() < 37_000_000);
}

#[test]
fn the_daemon_backs_up_on_its_interval_and_only_what_has_changed() {
    let mut cluster = Cluster::new(3, "backup.interval = '300ms'");
    tree::sample(&cluster.data);
    wait_until("it is safe", || {
        cluster.owner.folder()["files"] == 7 && cluster.owner.folder()["state"] == "safe"
    });
    cluster.owner.stop();
    tree::write(cluster.data.join("written while it was off"), "new");
    cluster.owner.start();
    wait_until("it has caught up", || {
        cluster.owner.folder()["files"] == 8 && cluster.owner.folder()["state"] == "safe"
    });
    let next_check = || {
        let last = cluster.owner.folder()["last_read"].clone();
        wait_until("it has looked again", || cluster.owner.folder()["last_read"] != last);
        cluster.owner.json(["snapshots", "--all"]).as_array().unwrap().len()
    };
    assert_eq!((next_check(), next_check()).1, next_check());
}

#[test]
fn commands_work_without_the_daemon_and_over_quic_alone() {
    let mut cluster = Cluster::new(0, "");
    cluster.owner.stop();
    let mut holder = Node::new(&cluster.dir, "h0", "");
    holder.configure(&format!(
        "network.listen = ['/ip4/127.0.0.1/udp/{}/quic-v1']\nnetwork.upload_limit = '1MB/s'",
        holder.port
    ));
    holder.start();
    cluster.owner.pair_with(&holder, "1GB");
    cluster.holders.push(holder);
    tree::sample(&cluster.data);
    cluster.backup(4);
    assert_eq!(cluster.owner.status()["daemon"], false);

    // A daemon that starts meanwhile waits its turn, and other commands are still answered.
    let restore = cluster.owner.spawn(["restore", "--target", "back"]);
    wait_until("the restore has begun", || cluster.dir.join("back/data").exists());
    assert_eq!(cluster.owner.folder()["state"], "restorable");
    cluster.owner.start();
    restore.finish().exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
}

#[test]
fn recover_brings_back_friends_folders_and_history_and_uploads_nothing_again() {
    let mut cluster = Cluster::new(4, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    tree::write(cluster.data.join("second"), "2");
    cluster.backup(0);
    let (original, history, stored) =
        (tree::describe(&cluster.data), cluster.owner.snapshots(), cluster.stored_bytes());
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();

    cluster.owner = cluster.recover("new", 2);
    assert_eq!(
        (cluster.owner.snapshots(), &cluster.owner.folder()["state"]),
        (history, &json!("safe"))
    );
    assert_eq!(
        (
            &cluster.owner.status()["name"],
            cluster.owner.status()["peers"].as_array().unwrap().len()
        ),
        (&json!("owner"), 4)
    );
    tree::write(cluster.data.join("stray"), "not the folder");
    cluster.owner.run(["backup"]).exits(1).says("has not been restored");
    fs::remove_dir_all(&cluster.data).unwrap();

    cluster.restore("data", &[]).exits(0);
    cluster.assert_restored("data", &original);
    cluster.owner.start();
    cluster.backup(0);
    assert!(cluster.stored_bytes() - stored < 20_000);
    wait_until("friends find the new machine", || {
        cluster.holders[0].peer("owner")["online"] == true
    });
}

#[test]
fn the_first_run_of_the_daemon_sets_everything_up_and_logs_no_secret() {
    let dir = crate::cluster::Scratch::new();
    let mut node = Node::unset(&dir, "first", "");
    tree::sample(&dir.join("Documents"));
    node.run(["status"]).exits(1).says("p2pbackup init");
    node.start_with(&["Documents"]);
    assert_eq!(node.json(["folder", "list"])[0]["name"], "Documents");
    node.run(["backup"]).exits(5).says("p2pbackup invite");
    node.run(["init"]).exits(1).says("never replaced");
    let phrase = node.json(["phrase"])["phrase"].as_str().unwrap().to_owned();
    assert_eq!(phrase.split(' ').count(), 24);
    assert!(!node.log().contains(&phrase[..20]));
    for private in ["keys.json", "run", "run/control"] {
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&node.home.join(private).metadata().unwrap())
                & 0o077,
            0,
            "{private}"
        );
    }

    let mut xdg = std::process::Command::new(crate::cluster::BINARY);
    Ran::of(xdg.env_clear().env("HOME", &*dir).args(["init", "--json"])).exits(0).says("peer_id");
    assert!(
        dir.join(".config/p2pbackup/config.toml").exists()
            && dir.join(".local/share/p2pbackup/keys.json").exists()
    );
}
