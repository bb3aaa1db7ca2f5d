//! Plain HTTP to one host, as a client in another language would speak it.

use std::time::Duration;

use serde_json::Value;
use ureq::http::{Request, Response};
use ureq::{Agent, Body};

use crate::harness::Scratch;

pub struct Host {
    pub base: String,
    agent: Agent,
}

pub struct Reply {
    pub status: u16,
    pub retry_after: Option<String>,
    pub text: String,
}

pub fn hosts(scratch: &Scratch) -> Vec<Host> {
    scratch.hosts().iter().map(|entry| Host::at(entry["api"].as_str().unwrap())).collect()
}

/// Its control port, which also has the dashboard.
pub fn launcher(scratch: &Scratch) -> Host {
    let run: Value = serde_json::from_str(&scratch.read("run/run.json")).unwrap();
    Host::at(run["control"].as_str().unwrap())
}

impl Host {
    pub fn at(base: &str) -> Self {
        let config = Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = config.timeout_global(Some(Duration::from_secs(120))).build().new_agent();
        Self { base: base.to_owned(), agent }
    }

    pub fn open(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Response<Body> {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        self.agent.run(request.body(body).unwrap()).unwrap()
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        let (head, mut body) = self.open(method, path, headers, body).into_parts();
        let retry_after =
            head.headers.get("retry-after").map(|value| value.to_str().unwrap().to_owned());
        Reply { status: head.status.as_u16(), retry_after, text: body.read_to_string().unwrap() }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], &[])
    }

    pub fn post(&self, path: &str, body: &Value) -> Reply {
        self.send("POST", path, &[JSON], body.to_string().as_bytes())
    }
}

pub const JSON: (&str, &str) = ("content-type", "application/json");

impl Reply {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {}", self.text))
    }

    /// Asserts an error with this status, whose message has this text.
    #[track_caller]
    pub fn refused(&self, status: u16, text: &str) {
        let error = self.json(status);
        assert!(error["code"].is_string(), "{error}");
        assert!(error["message"].as_str().unwrap().contains(text), "no `{text}` in {error}");
    }
}
