//! A command at a terminal, with a person typing. `script` provides the terminal.

use std::fs;
use std::io::Write;
use std::process::{Child, Command, Stdio};

use crate::cluster::{Node, wait_until};

pub struct Terminal {
    child: Child,
    screen: tempfile::NamedTempFile,
    /// How much of the screen has been read.
    read: usize,
}

impl Terminal {
    pub fn start(node: &Node, arguments: &[&str]) -> Self {
        let command = node.command(arguments);
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line: Vec<String> = words.map(|word| format!("'{}'", word.display())).collect();
        let screen = tempfile::NamedTempFile::new().unwrap();
        // At a terminal Ctrl-C works, even if the tests were started in the background.
        let child = Command::new("env")
            .args(["--default-signal=INT", "script", "--quiet", "--return", "--command"])
            .args([&format!("stty cols 500; exec {}", line.join(" ")), "/dev/null"])
            .envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .envs([("TERM", "xterm"), ("SHELL", "/bin/sh")])
            .current_dir(command.get_current_dir().unwrap())
            .stdin(Stdio::piped())
            .stdout(screen.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, screen, read: 0 }
    }

    fn screen(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.screen.path()).unwrap()).into_owned()
    }

    /// Waits for these words, after those that were waited for last. Lines may break anywhere.
    #[track_caller]
    pub fn shows(&mut self, words: &str) -> &mut Self {
        wait_until(&format!("the terminal shows \"{words}\""), || {
            let text = self.screen().split_whitespace().collect::<Vec<_>>().join(" ");
            let found = text.get(self.read..).and_then(|unread| unread.find(words));
            found.map(|at| self.read += at + words.len()).is_some()
        });
        self
    }

    pub fn types(&mut self, keys: &str) -> &mut Self {
        self.child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
        self
    }

    pub fn exit_code(&mut self) -> i32 {
        wait_until("the command ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code().unwrap_or(-1)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the terminal\n{}", self.screen());
        }
        // `script` passes this on, so a daemon in the terminal ends too.
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            let pid = rustix::process::Pid::from_child(&self.child);
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
        }
        let _ = self.child.wait();
    }
}
