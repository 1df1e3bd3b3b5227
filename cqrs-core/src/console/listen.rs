//! Parses and binds the addresses on which `dashboard` and `consume --serve-metrics` serve HTTP.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use super::output::Exit;

/// Parses `IP:PORT`. A bare port and `localhost:PORT` mean loopback; no other name is resolved.
pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    match text.strip_prefix("localhost:").unwrap_or(text).parse() {
        Ok(port) => Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
        Err(_) => text.parse().map_err(|_| {
            "give a port, or an IP address and a port, such as 127.0.0.1:8080".to_owned()
        }),
    }
}

/// Returns the listener and its actual address, since the system picks the port if it is 0.
pub(super) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Exit> {
    let bound = TcpListener::bind(address)
        .and_then(|listener| listener.local_addr().map(|own| (listener, own)));
    bound.map_err(|error| {
        Exit::Failed(format!("cannot listen on {address}: {error}; choose another address"))
    })
}
