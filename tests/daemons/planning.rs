//! `plan` and `simulate`, and folders' weights.

use crate::cluster::{Cluster, Node};
use crate::tree;

#[test]
fn plans_come_from_numbers_or_from_real_friends() {
    let cluster = Cluster::new(5, "");
    let fresh = Node::unset(&cluster.dir, "fresh", "");
    fresh.run(["plan"]).exits(2).says("--friends");
    fresh.run(["plan", "--size", "1GB", "--friends", "5"]).exits(0).says("2 of 5");
    let room = fresh.json(["plan", "--size", "3GB", "--friends", "5"]);
    assert_eq!(room["stored_bytes_without_margin"], 5_000_000_000u64);
    let split = fresh.json([
        "plan",
        "split",
        "--size",
        "4MB",
        "--up",
        "10MB/s,2MB/s,5MB/s",
        "--down",
        "1MB/s,8MB/s,5MB/s",
    ]);
    assert!((split["seconds"].as_f64().unwrap() - 1.0).abs() < 1e-9);

    tree::sample(&cluster.data);
    let (done, planned) = (cluster.backup(0), cluster.owner.json(["plan"]));
    assert_eq!(
        [&planned["k"], &planned["n"]],
        [&done["folders"][0]["k"], &done["folders"][0]["n"]]
    );
    assert_eq!(cluster.owner.json(["plan", "--size", "9PB"])["safe"], false);
}

#[test]
fn the_simulator_runs_on_no_outside_data_and_repeats_itself() {
    let cluster = Cluster::new(0, "");
    let run = || {
        cluster.owner.json([
            "simulate", "schedule", "--needed", "8", "--peers", "10", "--rate", "1", "--runs", "40",
        ])
    };
    let first = run();
    assert_eq!(first, run());
    assert!(
        first["overhead"]["least-available-first"].as_f64().unwrap()
            < first["overhead"]["random"].as_f64().unwrap()
    );
    cluster
        .owner
        .run(["simulate", "schedule", "--trace", "nowhere.avt"])
        .exits(2)
        .says("nowhere.avt");
    cluster.owner.run(["simulate", "replication", "--plots", "plots"]).exits(0);
    assert!(cluster.dir.join("plots").read_dir().unwrap().count() > 0);
}

#[test]
fn scarce_room_goes_to_the_weightier_folder() {
    let mut cluster = Cluster::new(0, "redundancy.k = 1");
    cluster.owner.run(["folder", "add", "data", "--weight", "0"]).exits(2).says("weight");
    cluster.owner.run(["folder", "add", "precious", "--weight", "1000"]).exits(1);
    for (seed, name) in [(1, "data"), (2, "precious")] {
        tree::write(cluster.dir.join(name).join("file"), tree::random(seed, 10_000_000));
    }
    cluster.owner.run(["folder", "add", "precious", "--weight", "1000"]).exits(0);
    cluster.add_holder("1GB");
    cluster.backup(4);
    cluster.owner.run(["pause"]).exits(0);
    (0..2).for_each(|_| cluster.add_holder("13MB"));
    cluster.owner.run(["resume"]).exits(0);
    let folders = &cluster.backup(4)["folders"];
    let n = |name: &str| {
        &folders.as_array().unwrap().iter().find(|folder| folder["name"] == name).unwrap()["n"]
    };
    assert_eq!([n("precious"), n("data")], [3, 1]);
}
