use std::net::TcpListener;

use super::*;

#[test]
fn a_port_is_kept_unless_it_is_taken() {
    let address = Ports::default().fresh().unwrap();
    let mut ports = Ports::default();
    assert_eq!(ports.same_or_fresh(address).unwrap(), address);
    assert_ne!(ports.same_or_fresh(address).unwrap(), address);
    assert_ne!(Ports::default().same_or_fresh(address).unwrap(), address);
    drop(ports);
    let _other_program = TcpListener::bind(address).unwrap();
    assert_ne!(Ports::default().same_or_fresh(address).unwrap(), address);
}
