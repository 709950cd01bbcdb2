//! Talking to a daemon's dashboard as its page does.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::cluster::{Node, wait_until};

#[derive(Debug, PartialEq)]
pub struct Dashboard {
    pub host: String,
    pub token: String,
}

impl Dashboard {
    pub fn of(node: &Node) -> Self {
        let url = node.json(["web"])["url"].as_str().unwrap().to_owned();
        let (host, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
        Self { host: host.into(), token: token.into() }
    }

    pub fn raw(&self, request: &str, headers: &str, body: &str) -> (u16, Vec<u8>) {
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

    pub fn ask(&self, request: &str, body: &str) -> (u16, Vec<u8>) {
        self.raw(
            request,
            &format!("Host: {}\r\nAuthorization: Bearer {}", self.host, self.token),
            body,
        )
    }

    pub fn state(&self) -> Value {
        serde_json::from_slice(&self.ask("GET /api/v1/state", "").1).unwrap()
    }

    #[track_caller]
    pub fn act(&self, action: Value, code: u16) -> Value {
        self.post("action", action, code)
    }

    #[track_caller]
    pub fn post(&self, route: &str, action: Value, code: u16) -> Value {
        let (status, body) = self.ask(&format!("POST /api/v1/{route}"), &action.to_string());
        assert_eq!(status, code, "{}", String::from_utf8_lossy(&body));
        serde_json::from_slice(&body).unwrap()
    }

    /// Waits for the page's job to end, and returns what is said of it.
    pub fn outcome(&self) -> String {
        wait_until("the job has ended", || !self.state()["job"]["result"].is_null());
        self.state()["job"]["outcome"].to_string()
    }
}
