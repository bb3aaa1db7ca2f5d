//! A `[[machine]]` entry of the config file.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};

use serde::{Deserialize, Serialize};

use super::excerpt;

/// UDP between hosts, and TCP for the API.
pub(crate) const PORT: u16 = 7400;

/// One host. A machine that runs several has an entry for each, with a port of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Machine {
    pub(crate) address: Location,
    pub(crate) nodes: Option<NonZeroU32>,
    port: Option<NonZeroU16>,
    listen: Option<IpAddr>,
    api_address: Option<Location>,
    api_port: Option<NonZeroU16>,
    api_listen: Option<IpAddr>,
}

impl Machine {
    /// Where its peers dial it.
    pub(crate) fn advertised(&self) -> String {
        self.address.with_port(self.listen().port())
    }

    /// Where the operator and Prometheus reach it.
    pub(crate) fn api_advertised(&self) -> String {
        self.api_address.as_ref().unwrap_or(&self.address).with_port(self.api_listen().port())
    }

    pub(crate) fn listen(&self) -> SocketAddr {
        let ip = self.listen.unwrap_or(Ipv6Addr::UNSPECIFIED.into());
        SocketAddr::new(ip, self.port.map_or(PORT, NonZeroU16::get))
    }

    pub(crate) fn api_listen(&self) -> SocketAddr {
        let peers = self.listen();
        let port = self.api_port.map_or(peers.port(), NonZeroU16::get);
        SocketAddr::new(self.api_listen.unwrap_or(peers.ip()), port)
    }
}

/// A DNS name or an IP address. Neither holds a character that YAML, systemd or a shell acts on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Location {
    Name(String),
    Ip(IpAddr),
}

impl Location {
    fn with_port(&self, port: u16) -> String {
        match self {
            Self::Name(name) => format!("{name}:{port}"),
            Self::Ip(ip) => SocketAddr::new(*ip, port).to_string(),
        }
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(&text);
        let name = text.to_ascii_lowercase();
        let labels = || name.strip_suffix('.').unwrap_or(&name).split('.');
        let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let problem = match bare.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() || ip.is_multicast() => {
                "is not one machine's address; what a host binds goes under `listen`"
            }
            Ok(ip) => return Ok(Self::Ip(ip)),
            Err(_) if text.rsplit_once(':').is_some_and(|(_, port)| is_number(port)) => {
                "is not a name or an IP address; a port goes under `port`"
            }
            // The resolver would read `10.1` as 10.0.0.1.
            Err(_) if labels().next_back().is_some_and(is_number) => "is not a whole IP address",
            // Container engines give out names with `_`, and resolvers take them.
            Err(_) if name.len() <= 253 && labels().all(|it| is_label(&it.replace('_', "0"))) => {
                return Ok(Self::Name(name));
            }
            Err(_) => "is neither a DNS name (letters, digits, `-` and `.`) nor an IP address",
        };
        Err(format!("{} {problem}", excerpt(&text)))
    }
}

impl From<Location> for String {
    fn from(location: Location) -> Self {
        location.to_string()
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(formatter),
            Self::Ip(ip) => ip.fmt(formatter),
        }
    }
}

pub(crate) fn is_label(text: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    (1..=63).contains(&text.len()) && text.bytes().all(is_allowed) && text.trim_matches('-') == text
}
