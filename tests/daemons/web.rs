//! The dashboard's routes and guards. `scripts/browser.sh` tries the page itself.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree;

struct Dashboard {
    host: String,
    token: String,
}

impl Dashboard {
    fn of(node: &Node) -> Self {
        let url = node.json(["web"])["url"].as_str().unwrap().to_owned();
        let (host, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
        Self { host: host.into(), token: token.into() }
    }

    fn raw(&self, request: &str, headers: &str, body: &str) -> (u16, Vec<u8>) {
        let (mut stream, mut answer, length) =
            (TcpStream::connect(&self.host).unwrap(), Vec::new(), body.len());
        let more = format!(
            "Connection: close\r\nContent-Type: application/json\r\nContent-Length: {length}"
        );
        stream
            .write_all(
                format!("{request} HTTP/1.1\r\n{headers}\r\n{more}\r\n\r\n{body}").as_bytes(),
            )
            .unwrap();
        stream.read_to_end(&mut answer).unwrap();
        let start = answer.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4;
        (str::from_utf8(&answer[9..12]).unwrap().parse().unwrap(), answer[start..].to_vec())
    }

    fn ask(&self, request: &str, body: &str) -> (u16, Vec<u8>) {
        self.raw(
            request,
            &format!("Host: {}\r\nAuthorization: Bearer {}", self.host, self.token),
            body,
        )
    }

    fn state(&self) -> Value {
        serde_json::from_slice(&self.ask("GET /api/v1/state", "").1).unwrap()
    }

    fn act(&self, action: Value, code: u16) -> Value {
        let (status, body) = self.ask("POST /api/v1/action", &action.to_string());
        assert_eq!(status, code, "{}", String::from_utf8_lossy(&body));
        serde_json::from_slice(&body).unwrap()
    }
}

#[test]
fn every_route_needs_the_token_and_our_own_host_and_origin() {
    let mut cluster = Cluster::new(0, "");
    let web = Dashboard::of(&cluster.owner);
    let (host, bearer) =
        (format!("Host: {}", web.host), format!("Authorization: Bearer {}", web.token));
    for route in
        ["GET /", "GET /metrics", "GET /api/v1/state", "GET /api/v1/file", "POST /api/v1/action"]
    {
        let status = |headers: String| web.raw(route, &headers, r#"{"do":"pause"}"#).0;
        assert_eq!(status(host.clone()), 401);
        assert_eq!(status(format!("{host}\r\n{bearer}0")), 401);
        assert_eq!(status(format!("Host: localhost.example.org\r\n{bearer}")), 403);
        assert_eq!(status(format!("{host}\r\n{bearer}\r\nOrigin: http://127.0.0.1:1")), 403);
    }
    assert_eq!(web.state()["status"]["paused"], false);
    assert_eq!(web.raw(&format!("GET /?token={}", web.token), &host, "").0, 200);

    cluster.owner.stop();
    cluster.owner.run(["web"]).exits(1).says("not running");
    cluster.owner.configure("web.listen = '0.0.0.0:0'");
    cluster.owner.run(["status"]).exits(2).says("loopback");
    cluster.owner.configure("");
    cluster.owner.start();
    assert_eq!(Dashboard::of(&cluster.owner).token, web.token);
}

#[test]
fn files_and_folders_come_back_through_the_dashboard() {
    let mut cluster = Cluster::new(3, "");
    let (large, odd) = (tree::random(1, 5_000_000), "a[1]{x}*\\");
    tree::write(cluster.data.join(odd).join("large"), &large);
    tree::write(cluster.data.join("other"), "other");
    let (snapshot, web) =
        (cluster.backup(0)["folders"][0]["snapshot"].clone(), Dashboard::of(&cluster.owner));
    let holdings = &web.state()["holdings"]["data"];
    assert!((0..3).all(|index| holdings[index]["can_be_lost"] == true));
    let metrics = String::from_utf8(web.ask("GET /metrics", "").1).unwrap();
    assert!(metrics.contains("\np2pbackup_folder_safe{folder=\"data\"} 1\n"), "{metrics}");

    let path = &web.act(json!({"do": "list", "snapshot": snapshot, "path": ""}), 200)["keys"][0];
    let download = format!(
        "GET /api/v1/file?snapshot={}&path={}",
        snapshot.as_str().unwrap(),
        HEXLOWER.encode(format!("{odd}/large").as_bytes())
    );
    assert!(web.ask(&download, "") == (200, large.clone()));
    let target = cluster.dir.join("back");
    web.act(json!({"do": "restore", "snapshot": snapshot, "folder": "data", "path": path, "target": target}), 200);
    wait_until("the restore has ended", || !web.state()["job"]["result"].is_null());
    assert_eq!(tree::files(&target), [target.join(odd).join("large")]);
    assert!(std::fs::read(target.join(odd).join("large")).unwrap() == large);

    let phrase = cluster.owner.json(["sheet"])["phrase"].as_str().unwrap().to_owned();
    web.act(json!({"do": "confirm_phrase", "words": [[0, "x"], [1, "y"], [2, "z"]]}), 400);
    web.act(
        json!({"do": "confirm_phrase", "words": phrase.split(' ').enumerate().collect::<Vec<_>>()}),
        200,
    );
    assert_eq!(web.state()["phrase_confirmed"], true);
    cluster.holders.iter_mut().for_each(Node::kill);
    assert!(String::from_utf8(web.ask(&download, "").1).unwrap().contains("too few"));
}

#[test]
fn the_address_for_a_browser_works_once() {
    let cluster = Cluster::new(0, "");
    let dashboard = Dashboard::of(&cluster.owner);
    let mut control = UnixStream::connect(cluster.owner.home.join("run/control")).unwrap();
    control.write_all(b"\"WebTicket\"\n").unwrap();
    let mut answer = String::new();
    control.read_to_string(&mut answer).unwrap();
    let answer: Value = serde_json::from_str(&answer).unwrap();
    let url = answer["Done"]["Ok"]["url"].as_str().unwrap();
    assert!(!url.contains(&dashboard.token));
    let request = format!("GET {}", url.split_once(&dashboard.host).unwrap().1);
    let host = format!("Host: {}", dashboard.host);
    assert_eq!(dashboard.raw(&request, "Host: example.org", "").0, 403);
    assert_eq!(dashboard.raw("GET /open?guess", &host, "").0, 401);
    assert_eq!(dashboard.raw(&request, &host, "").0, 303);
    assert_eq!(dashboard.raw(&request, &host, "").0, 401);
}
