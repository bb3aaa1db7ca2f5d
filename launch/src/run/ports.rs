//! Free ports on loopback for the hosts.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::os::unix::net::UnixDatagram;

use anyhow::{Result, bail, ensure};
use rand::Rng;

/// Below the range that the system hands to outgoing connections, one of which would otherwise
/// take the port of a host that is down.
const PORTS: Range<u16> = 10_000..32_768;
const ATTEMPTS: usize = 1_000;

/// Hands out each port once. A host uses its port twice: for UDP to peers and for TCP to clients.
#[derive(Default)]
pub(crate) struct Ports {
    taken: BTreeMap<u16, Option<UnixDatagram>>,
}

impl Ports {
    pub(crate) fn fresh(&mut self) -> Result<SocketAddr> {
        for _ in 0..ATTEMPTS {
            let address = (Ipv4Addr::LOCALHOST, rand::thread_rng().gen_range(PORTS)).into();
            if self.take(address) {
                return Ok(address);
            }
        }
        bail!("found no free port on 127.0.0.1 from {} to {}", PORTS.start, PORTS.end - 1)
    }

    pub(super) fn exactly(&mut self, port: u16) -> Result<SocketAddr> {
        let address = (Ipv4Addr::LOCALHOST, port).into();
        ensure!(self.take(address), "--port: {address} is in use, or is not open to this user");
        Ok(address)
    }

    /// The address that a host had, unless something else has it now.
    pub(super) fn same_or_fresh(&mut self, address: SocketAddr) -> Result<SocketAddr> {
        if self.take(address) { Ok(address) } else { self.fresh() }
    }

    fn take(&mut self, address: SocketAddr) -> bool {
        let reserved = reserve(address.port());
        let is_free = !self.taken.contains_key(&address.port())
            && !reserved.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
            && UdpSocket::bind(address).is_ok()
            && TcpListener::bind(address).is_ok();
        if is_free {
            self.taken.insert(address.port(), reserved.ok());
        }
        is_free
    }
}

/// Keeps other clusters off a port while its host is down. Like a port, an abstract socket's name
/// holds for one network and goes with its process.
#[cfg(target_os = "linux")]
fn reserve(port: u16) -> io::Result<UnixDatagram> {
    use std::os::linux::net::SocketAddrExt;
    let name = format!("spchain-port-{port}");
    UnixDatagram::bind_addr(&std::os::unix::net::SocketAddr::from_abstract_name(name)?)
}

#[cfg(not(target_os = "linux"))]
fn reserve(_: u16) -> io::Result<UnixDatagram> {
    Err(io::ErrorKind::Unsupported.into())
}
