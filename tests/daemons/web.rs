//! The dashboard's routes and guards. `scripts/browser.sh` tries the page itself.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use crate::cluster::{Cluster, Node, wait_until};
use crate::dashboard::Dashboard;
use crate::tree;

#[test]
fn every_route_needs_the_token_and_our_own_host_and_origin() {
    let mut cluster = Cluster::new(0, "");
    let web = Dashboard::of(&cluster.owner);
    let (host, bearer) =
        (format!("Host: {}", web.host), format!("Authorization: Bearer {}", web.token));
    let posts = ["action", "files", "folders", "holders", "picker", "recovery", "settings"];
    let posts = posts.map(|route| format!("POST /api/v1/{route}"));
    let gets = ["GET /", "GET /metrics", "GET /api/v1/state", "GET /api/v1/file"];
    for route in gets.into_iter().chain(posts.iter().map(String::as_str)) {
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
    assert_eq!(Dashboard::of(&cluster.owner), web);

    // Another program has the port, and may have been sent the token.
    cluster.owner.stop();
    let _squatter = TcpListener::bind(&web.host).unwrap();
    cluster.owner.start();
    let moved = Dashboard::of(&cluster.owner);
    assert!(moved.host != web.host && moved.token != web.token);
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

#[test]
fn an_old_or_deleted_file_goes_back_and_what_is_in_its_way_is_kept() {
    let cluster = Cluster::new(1, "");
    let name = std::ffi::OsStr::from_bytes(b"caf\xe9 [1].txt");
    let (file, gone) = (cluster.data.join("sub").join(name), cluster.data.join("sub/gone"));
    tree::write(&file, "first");
    tree::write(&gone, "gone");
    cluster.backup(4);
    tree::write(&file, "second");
    fs::remove_file(&gone).unwrap();
    let newest = cluster.backup(4)["folders"][0]["snapshot"].clone();
    tree::write(&file, "not backed up");

    let web = Dashboard::of(&cluster.owner);
    let files = |action| web.post("files", action, 200);
    let listed = files(json!({"do": "list", "snapshot": newest, "path": HEXLOWER.encode(b"sub")}));
    assert_eq!(listed["deleted"], json!([false, true]));
    let found = files(json!({"do": "search", "text": "CAF", "deleted": false}));
    assert_eq!(found["keys"], json!([listed["keys"][0]]));
    let versions = files(json!({"do": "versions", "snapshot": newest, "path": found["keys"][0]}));
    let first = &versions["versions"][1]["snapshot"];
    for key in listed["keys"].as_array().unwrap() {
        files(json!({"do": "restore", "snapshot": first, "path": key, "replace": true}));
        assert!(web.outcome().contains("Restored 1 file"));
    }
    let mut contents: Vec<_> =
        tree::files(&cluster.data).iter().map(|it| fs::read_to_string(it).unwrap()).collect();
    contents.sort();
    assert_eq!(contents, ["first", "gone", "not backed up"]);
    assert_eq!(fs::read(&file).unwrap(), b"first");
}

#[test]
fn settings_change_all_at_once_and_never_a_command() {
    let cluster = Cluster::new(0, "# my note\nretention.last = 20");
    let web = Dashboard::of(&cluster.owner);
    let config = || fs::read_to_string(cluster.owner.home.join("config.toml")).unwrap();
    let write = |values: Value, code| {
        web.post("settings", json!({"do": "write", "values": values}), code).to_string()
    };
    let before = config();
    write(json!({"hooks.on_alert": "true"}), 400);
    write(json!({"backup.interval": "1h'\nhooks.on_alert = 'true"}), 400);
    assert!(write(json!({"hosting.max_size": "50"}), 400).contains("50GB"));
    let one_wrong = json!({"backup.interval": "2h", "network.upload_limit": "fast"});
    assert!(write(one_wrong, 400).contains("Upload speed: write a rate"));
    assert!(write(json!({"retention.last": "2"}), 200).contains("keep fewer snapshots"));
    let rules = ["last", "hourly", "daily", "weekly", "monthly", "yearly"];
    write(rules.into_iter().map(|rule| (format!("retention.{rule}"), "0")).collect(), 400);
    assert_eq!(config(), before);

    write(json!({"retention.last": "30", "hooks.desktop": false, "hosting.max_size": "9GB"}), 200);
    assert!(config().contains("# my note\nretention.last = 30"));
    cluster.owner.run(["invite", "--quota", "10GB"]).says("room for only");
}

#[test]
fn nothing_is_given_up_before_the_user_has_agreed() {
    let cluster = Cluster::new(1, "");
    tree::fill(&cluster.data, 1, 1, 1_000_000);
    cluster.backup(4);
    let (owner, host) = (Dashboard::of(&cluster.owner), Dashboard::of(&cluster.holders[0]));
    let asked = owner.post("holders", json!({"do": "remove", "name": "h0", "now": true}), 200);
    assert!(asked["question"].as_str().unwrap().contains("You would lose 1 snapshot"));
    host.post("holders", json!({"do": "quota", "name": "owner", "quota": "50"}), 400);
    let asked = host.post("holders", json!({"do": "quota", "name": "owner", "quota": "9kB"}), 200);
    assert!(asked["question"].is_string());
    fs::create_dir(cluster.dir.join("empty")).unwrap();
    let moved = json!({"do": "move", "name": "data", "path": cluster.dir.join("empty")});
    for change in [moved, json!({"do": "edit", "name": "data", "exclude": ["*"]})] {
        assert!(owner.post("folders", change, 200)["question"].is_string());
    }
    assert_eq!(cluster.backup(4)["folders"][0]["files"], 1);
    assert_eq!(cluster.owner.peer("h0")["leaving"], false);
    assert_eq!(cluster.holders[0].peer("owner")["quota_bytes"], 1_000_000_000);
}

#[test]
fn the_picker_gives_a_folder_whose_name_is_not_text() {
    let cluster = Cluster::new(0, "");
    let odd = cluster.data.join(std::ffi::OsStr::from_bytes(b"odd\xff "));
    tree::write(odd.join("file"), vec![1; 2000]);
    tree::write(cluster.data.join("no folder"), "");
    let web = Dashboard::of(&cluster.owner);
    let listing = web.post("picker", json!({"do": "list", "path": cluster.data.join("gone")}), 200);
    assert_eq!(listing["folders"].as_array().unwrap().len(), 1);
    let path = json!({"key": listing["folders"][0]["key"]});
    assert_eq!(
        web.post("picker", json!({"do": "measure", "path": path}), 200)["message"],
        "2.0 kB"
    );
    web.post("folders", json!({"do": "add", "path": path, "name": "odd"}), 200);
    let lines = ["*.tmp", "", " ./file "];
    web.post("folders", json!({"do": "edit", "name": "odd", "exclude": lines}), 200);
    assert_eq!(cluster.owner.json(["folder", "list"])[1]["exclude"], json!(["*.tmp", "/file"]));
}
