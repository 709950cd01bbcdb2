//! JSON errors carry a stable `kind`, on the command line and on the dashboard.

use std::io::{Read, Write};
use std::net::TcpStream;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use crate::cluster::{Cluster, Node, Scratch};
use crate::tree;

/// Runs a command with `--json`, and checks its exit code and the form and kind of its error.
#[track_caller]
fn assert_fails(node: &Node, arguments: &[&str], code: i32, kind: &str) {
    let ran = node.run(arguments.iter().chain(&["--json"])).exits(code);
    let answer = ran.json();
    let message = answer["error"].as_str().unwrap();
    assert!(!message.is_empty());
    assert_eq!(answer, json!({"error": message, "kind": kind}));
}

/// Sends a request to the node's dashboard, and returns the HTTP status and the error's kind.
fn dashboard_error(node: &Node, route: &str, body: &str) -> (u16, String) {
    let url = node.json(["web"])["url"].as_str().unwrap().to_owned();
    let (host, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
    let request = format!(
        "{route} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {token}\r\n\
         Connection: close\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut stream = TcpStream::connect(host).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    let status = head.split(' ').nth(1).unwrap().parse().unwrap();
    let answer: Value = serde_json::from_str(body).unwrap();
    assert!(answer["error"].is_string(), "{answer}");
    (status, answer["kind"].as_str().unwrap().to_owned())
}

#[test]
fn errors_without_a_daemon_have_kinds() {
    let dir = Scratch::new();
    let node = Node::unset(&dir, "ada", "");
    assert_fails(&node, &["status", "--no-such-flag"], 2, "usage");
    assert_fails(&node, &["status"], 1, "not_set_up");
    assert_fails(&node, &["phrase"], 1, "not_set_up");

    node.run(["init"]).exits(0);
    assert_fails(&node, &["init"], 1, "conflict");
    assert_fails(&node, &["web"], 1, "no_daemon");
    assert_fails(&node, &["backup"], 1, "no_folders");
    assert_fails(&node, &["folder", "add", "missing"], 1, "io");

    node.configure("redundancy.k = 0");
    assert_fails(&node, &["status"], 2, "settings");
}

#[test]
fn errors_from_the_daemon_keep_their_kinds() {
    let mut cluster = Cluster::new(1, "");
    let owner = &cluster.owner;
    assert_fails(owner, &["join", "nonsense"], 2, "usage");
    assert_fails(owner, &["friend", "remove", "nobody"], 1, "not_found");
    let own_invite = owner.json(["invite"]);
    assert_fails(owner, &["join", own_invite["code"].as_str().unwrap()], 1, "invite_refused");

    owner.json(["pause"]);
    assert_fails(owner, &["backup"], 1, "paused");
    owner.json(["resume"]);

    let invite = cluster.holders[0].json(["invite"]);
    cluster.holders[0].kill();
    let stranger = Node::new(&cluster.dir, "stranger", "");
    assert_fails(&stranger, &["join", invite["code"].as_str().unwrap()], 1, "peer");
}

#[test]
fn errors_on_the_dashboard_have_kinds() {
    let mut cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("file"), tree::random(1, 5_000_000));
    let backup = cluster.backup(0);
    let snapshot = backup["folders"][0]["snapshot"].as_str().unwrap();
    let owner = &cluster.owner;
    let act = |action: Value| dashboard_error(owner, "POST /api/v1/action", &action.to_string());
    assert_eq!(act(json!({"do": "add_folder", "path": "relative"})), (400, "usage".into()));
    let unknown_snapshot = json!({"do": "list", "snapshot": "no-such-id", "path": ""});
    assert_eq!(act(unknown_snapshot), (500, "not_found".into()));

    for holder in &mut cluster.holders {
        holder.kill();
    }
    let key = HEXLOWER.encode(b"file");
    let download = format!("GET /api/v1/file?snapshot={snapshot}&path={key}");
    assert_eq!(dashboard_error(owner, &download, ""), (500, "holders_away".into()));
}
