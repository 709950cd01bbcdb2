//! Between real homes, as far as loopback can show it: changing addresses, groups, being a good
//! guest. Routers are in `scripts/netlab.sh`.

use serde_json::json;

use crate::cluster::{Cluster, Node, Scratch, wait_until};
use crate::tree;

const QUICK: &str = "maintenance.probe_interval = '300ms'";

#[test]
fn one_current_contact_finds_holders_whose_addresses_have_all_changed() {
    // The holders are not each other's friends, and the owner is gone before any of them moves.
    let mut cluster = Cluster::new(4, "redundancy.k = 4");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let knows = |node: &Node, port: u16| {
        std::fs::read_to_string(node.home.join("state/neighbours.json"))
            .is_ok_and(|text| text.contains(&format!("/{port}")))
    };
    let all_know = |holders: &[Node], port: u16| {
        holders.iter().all(|holder| holder.port == port || knows(holder, port))
    };
    wait_until("they know of each other", || {
        cluster.holders.iter().all(|holder| all_know(&cluster.holders, holder.port))
    });
    cluster.owner.destroy();
    for index in 0..4 {
        cluster.holders[index].stop();
        cluster.holders[index].move_port();
        cluster.holders[index].start();
        wait_until("the move is known", || all_know(&cluster.holders, cluster.holders[index].port));
    }
    cluster.rescue(0, "back", &["--wait", "1m"]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn a_friend_is_reached_by_name_and_over_ipv6() {
    let cluster = Cluster::new(0, "");
    let mut named = Node::new(&cluster.dir, "named", "");
    named.configure(&format!("network.announce = ['/dns4/localhost/tcp/{}']", named.port));
    named.start();
    cluster.owner.pair_with(&named, "1GB");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let contact = named.json(["contact"]);
    let by_name = format!(
        "{}/p2p/{}",
        contact["addresses"][0].as_str().unwrap(),
        contact["peer_id"].as_str().unwrap()
    );
    assert!(by_name.starts_with("/dns4/localhost/"));
    cluster.restore("back", &["--from", &by_name]).exits(0);

    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        let mut six = Node::new(&cluster.dir, "six", "network.listen = ['/ip6/::1/udp/0/quic-v1']");
        six.start();
        cluster.owner.pair_with(&six, "1GB");
        assert_eq!(
            (&cluster.backup(4)["folders"][0]["n"], &cluster.owner.peer("six")["connection"]),
            (&json!(2), &json!("quic"))
        );
    }
}

fn member(dir: &Scratch, name: &str, code: &str, quota: &str) -> Node {
    let mut node = Node::new(dir, name, QUICK);
    node.start();
    node.run(["join", code, "--quota", quota]).exits(0).says("Joined the group of owner");
    node
}

#[test]
fn one_code_makes_a_group_that_works_without_its_founder() {
    let mut cluster = Cluster::new(0, QUICK);
    let code = |founder: &Node| {
        founder.json(["invite", "--group", "--quota", "1GB"])["code"].as_str().unwrap().to_owned()
    };
    let first = code(&cluster.owner);
    let mut members = vec![
        member(&cluster.dir, "ben", &first, "2GB"),
        member(&cluster.dir, "cat", &first, "3GB"),
    ];
    wait_until("the founder has met both", || {
        ["ben", "cat"].iter().all(|name| cluster.owner.peer(name)["online"] == true)
    });
    let second = code(&cluster.owner);
    cluster.owner.stop();
    members.extend(["dan", "eve"].map(|name| member(&cluster.dir, name, &second, "4GB")));
    let sees = |node: &Node| {
        members
            .iter()
            .all(|other| other.name == node.name || node.peer(&other.name)["online"] == true)
    };
    wait_until("all have met", || members.iter().all(sees));
    assert_eq!(
        (&members[3].peer("cat")["offers_bytes"], &members[3].peer("cat")["quota_bytes"]),
        (&json!(3_000_000_000u64), &json!(4_000_000_000u64))
    );

    tree::sample(&cluster.data);
    members[3].configure(&format!("{QUICK}\nredundancy.k = 1"));
    members[3].run(["folder", "add", "data"]).exits(0);
    members[3].run(["backup"]).exits(0);
    tree::write(cluster.dir.join("phrase"), members[3].run(["phrase"]).out);
    members[3].destroy();
    members[3] = Node::unset(&cluster.dir, "eve again", QUICK);
    members[3]
        .run(["recover", "--phrase-file", "phrase", "--from", &members[0].contact()])
        .exits(0);
    members[3].run(["restore", "--target", "back"]).exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
    members[3].start();

    cluster.owner.start();
    wait_until("the founder has met the newcomers", || {
        ["dan", "eve"].iter().all(|name| cluster.owner.peer(name)["online"] == true)
    });
    cluster.owner.run(["friend", "remove", "cat"]).exits(0);
    cluster.owner.run(["group", "retire"]).exits(0);
    let is_out = |node: &Node| node.peer("cat").is_null() || node.peer("cat")["leaving"] == true;
    wait_until("all know", || {
        [0, 2, 3].iter().all(|index| {
            is_out(&members[*index])
                && members[*index].json(["group", "list"])[0]["state"] == "closed"
        })
    });
    cluster.owner.stop();
    Node::new(&cluster.dir, "late", "").run(["join", &second]).exits(1).says("retired");
    members[1].run(["join", &second]).exits(1).says("removed you");

    members[0].run(["group", "leave"]).exits(0);
    wait_until("the others know", || members[2].json(["group", "list"])[0]["members"] == 3);
    cluster.owner.start();
    members[0].run(["join", &code(&cluster.owner), "--quota", "2GB"]).exits(0);
    wait_until("they are friends again", || {
        [members[2].peer("ben"), members[0].peer("dan")]
            .iter()
            .all(|peer| peer["online"] == true && peer["leaving"] == false)
    });
}

#[test]
fn a_removed_member_lets_nobody_in() {
    let mut cluster = Cluster::new(0, QUICK);
    let code =
        |founder: &Node| founder.json(["invite", "--group"])["code"].as_str().unwrap().to_owned();
    let cat = member(&cluster.dir, "cat", &code(&cluster.owner), "1GB");
    wait_until("they have met", || cluster.owner.peer("cat")["online"] == true);
    let names_cat = code(&cluster.owner);
    cluster.owner.run(["friend", "remove", "cat"]).exits(0);
    wait_until("cat knows", || cat.json(["group", "list"])[0]["state"] == "removed");
    cluster.owner.stop();
    let late = Node::new(&cluster.dir, "late", "");
    late.run(["join", &names_cat]).exits(1).says("no longer in the group");
}

#[test]
fn a_recovered_founder_who_retires_the_code_puts_out_no_member_who_is_asleep() {
    let mut cluster = Cluster::new(1, QUICK);
    let code =
        |founder: &Node| founder.json(["invite", "--group"])["code"].as_str().unwrap().to_owned();
    let mut ben = member(&cluster.dir, "ben", &code(&cluster.owner), "1GB");
    wait_until("they have met", || cluster.owner.peer("ben")["online"] == true);
    tree::fill(&cluster.data, 1, 1, 1000);
    cluster.owner.run(["backup", "--wait", "10s"]);
    ben.stop();
    cluster.owner.destroy();

    let mut founder = cluster.recover("again", 0);
    founder.start();
    let _newcomer = member(&cluster.dir, "cat", &code(&founder), "1GB");
    founder.run(["group", "retire"]).exits(0);
    ben.start();
    wait_until("ben has heard", || ben.json(["group", "list"])[0]["state"] != "open");
    assert_eq!(ben.json(["group", "list"])[0]["state"], "closed");
}

#[test]
fn leaving_one_group_keeps_the_friends_of_another() {
    let cluster = Cluster::new(0, QUICK);
    let code =
        |founder: &Node| founder.json(["invite", "--group"])["code"].as_str().unwrap().to_owned();
    let first = code(&cluster.owner);
    let [ben, cat] = ["ben", "cat"].map(|name| member(&cluster.dir, name, &first, "1GB"));
    wait_until("they have met", || cat.peer("ben")["online"] == true);
    cat.run(["join", &code(&ben), "--quota", "2GB"]).exits(0);
    cat.run(["group", "leave", "owner"]).exits(0);
    // Neither holds anything of the other's, so the founder is soon forgotten altogether.
    wait_until("the founder is gone", || cat.peer("owner").is_null());
    assert_eq!(cat.peer("ben")["leaving"], false);
    assert_eq!(cat.peer("ben")["quota_bytes"], 2_000_000_000u64);
}

#[test]
fn pause_stops_a_transfer_outlasts_a_restart_and_ends_by_itself() {
    let mut cluster = Cluster::new(1, "network.upload_limit = '100kB/s'");
    tree::fill(&cluster.data, 1, 1, 30_000_000);
    let backup = cluster.owner.spawn(["backup"]);
    let arrived = || {
        tree::files(&cluster.holders[0].home.join("store"))
            .iter()
            .any(|path| path.parent().unwrap().ends_with("incoming"))
    };
    wait_until("it is under way", arrived);
    cluster.owner.run(["pause"]).exits(0);
    backup.finish().exits(5).says("paused");
    cluster.owner.stop();
    cluster.owner.start();
    cluster.owner.run(["backup"]).exits(1).says("p2pbackup resume");

    // The new limit is taken without a restart; at the old one this would take five minutes.
    cluster.owner.configure("");
    cluster.owner.run(["pause", "1s"]).exits(0);
    wait_until("it goes on", || cluster.owner.folder()["state"] == "restorable");
    cluster.owner.run(["pause", "1h"]).exits(0);
    cluster.owner.run(["resume"]).exits(0);
    cluster.backup(4);
}

#[test]
fn the_daemon_gives_way_to_other_programs() {
    let cluster = Cluster::new(0, "");
    let own = rustix::process::getpriority_process(None).unwrap();
    for thread in std::fs::read_dir(format!("/proc/{}/task", cluster.owner.pid())).unwrap() {
        let Ok(stat) = std::fs::read_to_string(thread.unwrap().path().join("stat")) else {
            continue;
        };
        assert_eq!(
            stat.rsplit(')').next().unwrap().split_whitespace().nth(16).unwrap().parse(),
            Ok((own + 10).min(19))
        );
    }
}

#[test]
fn doctor_says_what_to_change() {
    let mut cluster = Cluster::new(2, "");
    cluster.holders[1].stop();
    let ran = cluster
        .owner
        .run(["doctor"])
        .exits(0)
        .says("friend h0: online, directly over TCP")
        .says("its daemon is not running");
    ran.says("only this computer can reach this node").says("clock: agrees");
    std::fs::remove_dir(&cluster.data).unwrap();
    cluster.owner.run(["doctor"]).exits(1).says("problem  folder data");
    cluster.owner.stop();
    cluster.owner.configure("backup.intervall = '1h'");
    assert_eq!(
        cluster.owner.run(["doctor", "--json"]).exits(1).says("did you mean").json()["checks"][0]["name"],
        "settings"
    );
}

#[test]
fn a_retired_code_that_a_member_has_let_through_counts_for_nothing_once_it_hears() {
    let mut cluster = Cluster::new(0, QUICK);
    let code =
        |founder: &Node| founder.json(["invite", "--group"])["code"].as_str().unwrap().to_owned();
    let mut ben = member(&cluster.dir, "ben", &code(&cluster.owner), "1GB");
    wait_until("the founder has met ben", || cluster.owner.peer("ben")["online"] == true);
    let retired = code(&cluster.owner);
    ben.stop();
    cluster.owner.run(["group", "retire"]).exits(0);
    cluster.owner.stop();
    ben.start();
    let late = member(&cluster.dir, "late", &retired, "1GB");

    cluster.owner.start();
    wait_until("ben has put it out", || ben.peer("late")["quota_bytes"].as_u64().unwrap_or(0) == 0);
    wait_until("it knows", || late.json(["group", "list"])[0]["state"] == "removed");
    late.run(["status"]).says("no longer in the group");
    late.run(["join", &retired]).exits(1).says("retired");
    assert_eq!(ben.json(["group", "list"])[0]["members"], 2);

    late.run(["join", &code(&cluster.owner), "--quota", "1GB"]).exits(0);
    wait_until("a new code mends it", || ben.peer("late")["quota_bytes"] == 1_000_000_000);
}

#[test]
fn a_new_pass_reaches_friends_and_outlasts_a_restart() {
    let mut cluster = Cluster::new(1, "");
    let at_friend =
        |cluster: &Cluster| cluster.holders[0].json(["sheet"])["friends"][0]["contact"].clone();
    let old = cluster.owner.contact();
    assert_eq!(at_friend(&cluster), old);
    let new = cluster.owner.json(["contact", "--new-pass"])["contact"].clone();
    assert_ne!(new, old);
    assert_eq!(at_friend(&cluster), new);
    cluster.owner.stop();
    cluster.owner.start();
    assert_eq!(new, cluster.owner.contact());
}

#[test]
fn the_public_network_is_offered_when_nobody_could_reach_us_and_is_off_until_then() {
    let dir = Scratch::new();
    let entry = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    entry.set_nonblocking(true).unwrap();
    let address = format!(
        "/ip4/127.0.0.1/tcp/{}/p2p/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN",
        entry.local_addr().unwrap().port()
    );
    let mut node = Node::new(&dir, "ada", &format!("network.bootstrap = ['{address}']"));
    node.start();
    node.run(["invite"]).exits(0).says("may not be able to reach you").says("would learn");
    assert!(entry.accept().is_err());

    let _invite = node.spawn(["invite", "--public"]);
    wait_until("it is entered", || entry.accept().is_ok());
    assert!(
        std::fs::read_to_string(node.home.join("config.toml")).unwrap().contains("public = true")
    );
}
