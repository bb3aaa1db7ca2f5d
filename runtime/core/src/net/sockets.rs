//! Binding, so that `[::]` takes IPv4 too whatever the system's default is.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A burst of connections must not keep a probe's out.
const BACKLOG: i32 = 1024;

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        // Where the system has no dual stack, IPv6 alone still works.
        let _ = socket.set_only_v6(false);
    }
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into()).map(|()| socket)
}

pub(crate) fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    bind(address, Type::DGRAM).map(Into::into)
}

pub(crate) fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = bind(address, Type::STREAM)?;
    socket.listen(BACKLOG).map(|()| socket.into())
}
