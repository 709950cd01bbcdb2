//! SQLite databases that are in use while they are backed up, and that a restore replaces.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::cluster::{Cluster, Ran, can_use};

const CREATE: &str = "create table mail (id integer primary key, body); \
    create index bodies on mail (body); \
    with recursive n(i) as (select 1 union all select i + 1 from n where i < 2000) insert \
    into mail select i, randomblob(200) from n;";
const REWRITE: &str = "update mail set body = randomblob(200) where id % 97 = abs(random()) % 97;";

/// A program that keeps a database open.
struct Program(Child);

impl Program {
    fn open(path: &Path) -> Self {
        let mut command = Command::new("sqlite3");
        Self(command.arg(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn run(&mut self, sql: &str) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{sql}\nselect 'done';").unwrap();
        let mut said = BufReader::new(self.0.stdout.as_mut().unwrap()).lines();
        assert!(said.any(|line| line.unwrap() == "done"));
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
fn sound_rows(path: &Path) -> u32 {
    let sql = "pragma integrity_check; select count(*) from mail";
    let said = Ran::of(Command::new("sqlite3").arg(path).arg(sql)).exits(0).out;
    said.strip_prefix("ok\n").unwrap_or_else(|| panic!("{said}")).trim().parse().unwrap()
}

#[test]
fn a_busy_database_comes_back_sound_or_is_named() {
    if !can_use("sqlite3") {
        return;
    }
    for mode in ["wal", "delete", "truncate", "memory"] {
        let cluster = Cluster::new(1, "");
        let mut program = Program::open(&cluster.data.join("mail"));
        program.run(&format!(
            "pragma journal_mode = {mode}; pragma synchronous = off; \
             pragma wal_autocheckpoint = 20; {CREATE}"
        ));
        std::thread::scope(|scope| {
            let backups = scope.spawn(|| {
                for round in 0..5 {
                    if cluster.backup(4)["folders"][0]["unsettled"]["named"][0]["path"] == "mail" {
                        continue;
                    }
                    let target = round.to_string();
                    cluster.owner.run(["restore", "data/mail", "--target", &target]).exits(0);
                    assert_eq!(sound_rows(&cluster.dir.join(target).join("mail")), 2000, "{mode}");
                }
            });
            while !backups.is_finished() {
                program.run(REWRITE);
            }
        });
        let log = cluster.data.join("mail-wal").metadata().map_or(0, |log| log.len());
        assert!(log < 200_000_000, "the backup has let the log grow to {log}");
    }
}

/// Whether a backup ends before a program has filled the log to its limit depends on their speeds.
/// So this one writes without rest only while the log is below the limit, as it always would be if
/// checkpoints went on.
#[test]
fn a_busy_database_with_a_log_comes_back_sound_while_the_log_has_room() {
    if !can_use("sqlite3") {
        return;
    }
    let cluster = Cluster::new(1, "");
    let mut program = Program::open(&cluster.data.join("mail"));
    program.run(&format!(
        "pragma journal_mode = wal; pragma synchronous = off; \
         pragma wal_autocheckpoint = 20; {CREATE}"
    ));
    let log = cluster.data.join("mail-wal");
    let report = std::thread::scope(|scope| {
        let backup = scope.spawn(|| cluster.backup(4));
        while !backup.is_finished() && log.metadata().unwrap().len() < 32_000_000 {
            program.run(REWRITE);
        }
        backup.join().unwrap()
    });
    assert_eq!(report["folders"][0]["unsettled"]["count"], 0);
    cluster.restore("back", &[]).exits(0);
    assert_eq!(sound_rows(&cluster.dir.join("back/mail")), 2000);
}

#[test]
fn a_transaction_that_is_left_open_is_undone_or_named() {
    if !can_use("sqlite3") {
        return;
    }
    let cluster = Cluster::new(1, "");
    let programs = ["delete", "memory"].map(|mode| {
        let mut program = Program::open(&cluster.data.join(mode));
        // With so small a cache, half of the transaction is in the main file.
        program.run(&format!("pragma journal_mode = {mode}; {CREATE} pragma cache_size = 5;"));
        program.run("begin; delete from mail where id % 2 = 0;");
        program
    });
    let unsettled = &cluster.backup(4)["folders"][0]["unsettled"];
    assert!(unsettled["count"] == 1 && unsettled["named"][0]["path"] == "memory", "{unsettled}");
    drop(programs);
    cluster.restore("back", &["--include", "delete"]).exits(0);
    assert_eq!(sound_rows(&cluster.dir.join("back/delete")), 2000);
}

#[test]
fn a_restored_database_never_meets_the_log_of_another() {
    if !can_use("sqlite3") {
        return;
    }
    let cluster = Cluster::new(1, "");
    let path = cluster.data.join("mail.db");
    let change_and_crash = |sql: &str| Program::open(&path).run(sql);
    change_and_crash(&format!("pragma journal_mode = wal; {CREATE}"));
    cluster.backup(4);
    // Closing the database has removed its log, and the old one must not come back beside it.
    assert_eq!(sound_rows(&path), 2000);
    cluster.restore("data", &[]).exits(3).says("mail.db: something else");
    assert!(!cluster.data.join("mail.db-wal").exists());

    for how in ["--overwrite", "--in-place"] {
        cluster.backup(4);
        change_and_crash("delete from mail where id > 1500;");
        cluster.owner.run(["restore", "data/mail.db", how]).exits(0);
        assert_eq!(sound_rows(&path), 2000);
    }
    assert_eq!(sound_rows(&cluster.data.join("mail (before restore).db")), 1500);
}

#[test]
fn a_log_is_never_restored_alone_and_is_part_of_its_database_everywhere() {
    if !can_use("sqlite3") {
        return;
    }
    let cluster = Cluster::new(1, "");
    let path = cluster.data.join("mail.db");
    let mut program = Program::open(&path);
    for sql in [&format!("pragma journal_mode = wal; {CREATE}"), "delete from mail where id = 1;"] {
        program.run(sql);
        cluster.backup(4);
    }
    assert_eq!(cluster.owner.json(["versions", "data/mail.db"]).as_array().unwrap().len(), 2);
    cluster.owner.run(["cat", "data/mail.db"]).exits(0).says("not whole without its log");
    drop(program);
    let with_log = cluster.owner.snapshots().remove(0);
    assert_eq!(sound_rows(&path), 1999);
    cluster.backup(4);
    assert_eq!(cluster.owner.json(["find", "--deleted"]).to_string(), "[]");
    cluster.owner.run(["restore", "data/mail.db-wal"]).exits(2).says("restore mail.db");
    cluster.restore("data", &["--snapshot", &with_log, "--include", "*-wal"]).exits(3);
    assert_eq!(sound_rows(&path), 1999);
    cluster.owner.run(["expunge", "data/mail.db"]).exits(0);
    assert_eq!(cluster.owner.json(["find", "mail"]).to_string(), "[]");
}

#[test]
fn a_linked_database_whose_log_is_elsewhere_is_named() {
    if !can_use("sqlite3") {
        return;
    }
    let cluster = Cluster::new(1, "");
    let path = cluster.dir.join("mail.db");
    Ran::of(Command::new("sqlite3").arg(&path).args(["pragma journal_mode = wal", CREATE]))
        .exits(0);
    std::os::unix::fs::symlink(&path, cluster.data.join("link")).unwrap();
    cluster.owner.run(["folder", "edit", "data", "--follow-links"]).exits(0);
    assert_eq!(cluster.backup(4)["folders"][0]["unsettled"]["count"], 0);
    let mut program = Program::open(&path);
    program.run(REWRITE);
    cluster.owner.run(["backup"]).exits(4).says("link: it is a database that was in use");
}
