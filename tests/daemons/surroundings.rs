//! The daemon among the system's other parts: a service manager that stops it, a package manager
//! that replaces it, a home server's certificates, and a mount that was killed.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use crate::cluster::{
    BINARY, Cluster, Node, Running, Scratch, can_use, has_own_mounts, is_root, wait_until,
};
use crate::tree;

#[test]
fn a_daemon_that_is_stopped_first_finishes_the_hook_that_it_owes() {
    // The hook that is running when the daemon is told to stop marks that with `begun`.
    for before in ["touch begun; sleep 600", "true"] {
        let after = "touch begun; sleep 1; echo $P2PBACKUP_RESULT >> ended";
        let hooks = format!("hooks.before_backup = '{before}'\nhooks.after_backup = '{after}'");
        let mut cluster = Cluster::new(0, &hooks);
        let _backup = cluster.owner.spawn(["backup"]);
        wait_until("a hook runs", || cluster.dir.join("begun").exists());
        cluster.owner.stop();
        let result = if before == "true" { "ok\n" } else { "failed\n" };
        assert_eq!(fs::read_to_string(cluster.dir.join("ended")).unwrap(), result);
    }
}

/// Puts a file in the program's place, as a package manager does.
fn install(from: &Path, program: &Path) {
    let new = program.with_extension("new");
    // Through another process, or a child forked meanwhile would hold the copy open for writing.
    assert!(Command::new("cp").arg(from).arg(&new).status().unwrap().success());
    fs::rename(new, program).unwrap();
}

#[test]
fn a_daemon_becomes_the_program_that_replaces_it() {
    let dir = Scratch::new();
    let program = dir.join("p2pbackup");
    install(Path::new(BINARY), &program);
    let node = Node::new(&dir, "ada", "");
    fs::create_dir(dir.join("data")).unwrap();
    let mut command = Command::new(&program);
    let daemon =
        Running::start(command.arg("--home").arg(&node.home).arg("daemon").arg(dir.join("data")));
    let starts = || daemon.said().matches("ada is running").count();
    wait_until("it runs", || starts() == 1);
    node.run(["folder", "remove", "data"]).exits(0);

    // The running daemon keeps its earlier settings, but a new one could not start.
    node.configure("network.upload_limt = '1MB/s'");
    install(Path::new(BINARY), &program);
    wait_until("it says why it stays", || daemon.said().contains("this one stays for now"));
    node.configure("network.listen = ['/ip4/192.0.2.1/tcp/4242']");
    wait_until("it still stays", || daemon.said().contains("now: error: cannot listen"));
    node.configure("");
    wait_until("it runs again", || starts() == 2);
    let status = node.status();
    assert_eq!((&status["daemon"], &status["folders"]), (&true.into(), &serde_json::json!([])));
}

#[test]
fn a_daemon_that_is_stopped_on_its_way_to_a_new_program_stays_stopped() {
    let dir = Scratch::new();
    let program = dir.join("p2pbackup");
    install(Path::new(BINARY), &program);
    let hook = "touch begun; until [ -e go ]; do sleep 0.1; done";
    let node = Node::new(&dir, "ada", &format!("hooks.after_backup = '{hook}'"));
    tree::fill(&dir.join("data"), 1, 1, 10);
    let mut command = Command::new(&program);
    command.current_dir(&*dir).arg("--home").arg(&node.home).args(["daemon", "data"]);
    let mut daemon = Running::start(&mut command);
    wait_until("it runs", || daemon.said().contains("ada is running"));
    let backup = node.spawn(["backup"]);
    wait_until("the hook runs", || dir.join("begun").exists());
    install(Path::new(BINARY), &program);
    // The command is cut off once the daemon has decided to start again.
    backup.finish();
    assert!(Command::new("kill").arg(daemon.pid().to_string()).status().unwrap().success());
    fs::write(dir.join("go"), "").unwrap();
    wait_until("it ends", || daemon.has_ended() || daemon.said().contains("starting again"));
    assert!(daemon.has_ended());
}

const HTTPS_SERVER: &str = "
import http.server, ssl, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers['content-length'])).decode(), flush=True)
        self.send_response(204)
        self.end_headers()
server = http.server.HTTPServer(('127.0.0.1', int(sys.argv[1])), Handler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain('server.pem', 'server.key')
server.socket = context.wrap_socket(server.socket, server_side=True)
print('ready', flush=True)
server.serve_forever()
";

const MAKE_CERTIFICATES: &str = "
new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes'
$new -subj /CN=home -keyout authority.key -out authority.pem
$new -subj /CN=server -keyout server.key -out server.pem -CA authority.pem -CAkey authority.key \\
    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false
";

#[test]
fn a_webhook_trusts_the_systems_authorities_and_its_failure_is_shown() {
    if !can_use("openssl") || !can_use("python3") {
        return;
    }
    let dir = Scratch::new();
    let made = Command::new("sh").args(["-ec", MAKE_CERTIFICATES]).current_dir(&*dir).output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let server = Running::start(
        Command::new("python3").args(["-c", HTTPS_SERVER, &port]).current_dir(&*dir),
    );
    wait_until("the server runs", || server.said().contains("ready"));
    let settings = format!(
        "maintenance.probe_interval = '200ms'\nhooks.stale_after = '1s'\n\
         hooks.webhook = 'https://127.0.0.1:{port}/'"
    );
    let node = Node::new(&dir, "ada", &settings);
    fs::create_dir(dir.join("data")).unwrap();
    let complains =
        || node.status()["warnings"].to_string().contains("alerts are not reaching you");

    let daemon = node.spawn(["daemon", "data"]);
    wait_until("status says that the hook fails", complains);
    node.run(["doctor"]).says("alerts are not reaching you");
    drop(daemon);
    let _daemon =
        Running::start(node.command(["daemon"]).env("SSL_CERT_FILE", dir.join("authority.pem")));
    wait_until("the alert arrives", || server.said().contains("\"stale\""));
    assert!(!complains());
}

#[test]
fn a_mount_that_was_killed_is_not_in_the_way_of_the_next() {
    if !is_root() || !Path::new("/dev/fuse").exists() || !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    tree::write(cluster.data.join("file"), "text");
    cluster.backup(4);
    for _ in 0..2 {
        let mut mount = cluster.owner.spawn(["mount", "view"]);
        wait_until("it is mounted", || {
            assert!(!mount.has_ended(), "{}", mount.said());
            mount.said().contains("Your snapshots are at")
        });
        assert_eq!(fs::read(cluster.dir.join("view/data/latest/file")).unwrap(), b"text");
    }
    Command::new("umount").arg("--lazy").arg(cluster.dir.join("view")).status().unwrap();
}
