//! What people type, and the one clear sentence that they get for a slip.

use std::fs;

use crate::cluster::{Cluster, Node, Ran, Scratch, wait_until};
use crate::tree::{self, write};

#[track_caller]
fn one_sentence(ran: Ran, code: i32, words: &str) {
    let ran = ran.exits(code).says(words);
    assert_eq!(ran.err.lines().count(), 1, "{}", ran.err);
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

#[test]
fn files_from_any_editor_and_a_phrase_in_any_style_work() {
    let mut cluster = Cluster::new(1, "redundancy.max_loss_probability = 0.5");
    cluster.owner.stop();
    let config = cluster.owner.home.join("config.toml");
    write(&config, utf16(&fs::read_to_string(&config).unwrap()));
    tree::sample(&cluster.data);
    cluster.backup(0);

    let phrase = fs::read_to_string(cluster.dir.join("phrase")).unwrap();
    let mut words: Vec<String> = phrase
        .split_whitespace()
        .zip(1..)
        .map(|(word, number)| format!("{number}. {}", word.to_uppercase()))
        .collect();
    write(cluster.dir.join("phrase"), utf16(&words.join("\n")));
    Ran::of(cluster.rescue_command(0, "~/back", &[]).env("HOME", &*cluster.dir)).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));

    words[16] = "17. QWERTY".into();
    write(cluster.dir.join("phrase"), words.join(" "));
    one_sentence(cluster.rescue(0, "wrong", &[]), 2, "word 17");
    write(cluster.dir.join("phrase"), cluster.holders[0].run(["phrase"]).out);
    one_sentence(cluster.rescue(0, "wrong", &[]), 1, "check that it is the right phrase");
    one_sentence(
        Node::unset(&cluster.dir, "empty", "").run(["restore", "--target", "wrong"]),
        2,
        "--phrase-file",
    );
}

#[test]
fn an_invite_works_once_even_wrapped_and_not_after_it_expires() {
    let cluster = Cluster::new(0, "");
    let invite = |expires| {
        cluster.owner.json(["invite", "--quota", "1.5 gb", "--expires", expires])["code"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let (ben, cat, code) =
        (Node::new(&cluster.dir, "ben", ""), Node::new(&cluster.dir, "cat", ""), invite("1 day"));
    one_sentence(ben.run(["join", &code[..code.len() - 5]]), 2, "cut short");
    one_sentence(cluster.owner.run(["join", &code]), 1, "your own");
    ben.run(["join", &format!("> {}\r\n> {}", &code[..50], &code[50..90]), &code[90..]])
        .exits(0)
        .says("offers you 1.5 GB");
    one_sentence(cat.run(["join", &code]), 1, "already been used");

    let (code, made) = (invite("0s"), jiff::Timestamp::now().as_second());
    wait_until("its second has passed", || jiff::Timestamp::now().as_second() > made);
    one_sentence(cat.run(["join", &code]), 1, "has expired");
    assert_eq!(cluster.owner.json(["friend", "list"]).as_array().unwrap().len(), 1);
}

#[test]
fn a_second_daemon_on_one_home_or_port_is_refused() {
    let cluster = Cluster::new(0, "");
    one_sentence(cluster.owner.run(["daemon"]), 1, "already running");
    let port = cluster.owner.port;
    let other = Node::new(
        &cluster.dir,
        "other",
        &format!("network.listen = ['/ip4/127.0.0.1/tcp/{port}']"),
    );
    one_sentence(other.run(["daemon"]), 1, &format!("port {port} is in use"));
    assert_eq!(cluster.owner.status()["daemon"], true);
}

#[test]
fn wrong_settings_name_their_line_and_a_running_daemon_keeps_the_old() {
    let mut cluster = Cluster::new(0, "");
    cluster.owner.configure("redundancy.max_los_probability = 1e-6");
    one_sentence(
        cluster.owner.run(["backup"]),
        2,
        "line 5: there is no setting `max_los_probability`; did you mean `max_loss_probability`?",
    );
    cluster.owner.run(["status"]).exits(0).says("the previous settings stay in force");
    cluster.owner.stop();
    one_sentence(cluster.owner.run(["daemon"]), 2, "config.toml, line 5");
    assert!(cluster.owner.run(["status", "--json"]).exits(2).json()["error"].is_string());
}

#[test]
fn files_from_a_newer_version_are_called_newer_and_left_alone() {
    let mut cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    cluster.owner.stop();
    for name in ["keys.json", "friends.json", "state/ledger"] {
        let (path, old) =
            (cluster.owner.home.join(name), fs::read(cluster.owner.home.join(name)).unwrap());
        let newer = if old.starts_with(b"P2PB") {
            [&old[..7], &[old[7] + 1], b" who knows"].concat()
        } else {
            b"{\"version\": 2, \"friends\": 7}".to_vec()
        };
        write(&path, &newer);
        one_sentence(cluster.owner.run(["backup"]), 1, "newer p2pbackup");
        assert_eq!(fs::read(&path).unwrap(), newer);
        write(&path, old);
    }
}

#[test]
fn a_home_too_deep_for_a_socket_path_works() {
    let dir = Scratch::new();
    let deep = dir.join("long ".repeat(40));
    let mut node = Node::new(&deep, "home", "");
    node.start();
    assert_eq!(node.status()["daemon"], true);
}
