//! The client's address, behind any trusted proxies.

use std::net::{IpAddr, SocketAddr};

use http::HeaderName;
use http::header::{FORWARDED, HeaderMap};
use ipnet::IpNet;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone, Copy)]
pub struct Client {
    pub address: IpAddr,
}

impl Client {
    /// The nearest hop that is not a trusted proxy. What lies beyond it is that hop's own word.
    pub fn of(headers: &HeaderMap, peer: IpAddr, trusted_proxies: &[IpNet]) -> Self {
        let is_trusted =
            |address: &IpAddr| trusted_proxies.iter().any(|range| range.contains(address));
        if !is_trusted(&peer) {
            return Self { address: peer };
        }
        // Most proxies append to X-Forwarded-For and pass a client's Forwarded on untouched.
        let is_standard = !headers.contains_key(FOR);
        let lines = headers.get_all(if is_standard { FORWARDED } else { FOR }).iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
        let mut address = peer;
        for hop in hops {
            // A hop that cannot be read must not leave us with the proxy's address and its rights.
            address = parse_hop(hop, is_standard).unwrap_or(IpAddr::from([0; 4]));
            if !is_trusted(&address) {
                break;
            }
        }
        Self { address }
    }

    /// What attempts are counted by. One IPv6 user has a whole /64 to choose from.
    pub fn network(self) -> String {
        let prefix = if self.address.is_ipv6() { 64 } else { 32 };
        IpNet::new(self.address, prefix).unwrap_or(self.address.into()).trunc().to_string()
    }

    /// Formatted by hand, since every request needs it and `Display` is slow.
    pub fn text(self) -> String {
        let IpAddr::V4(address) = self.address else { return self.address.to_string() };
        let mut text = String::with_capacity(16);
        for octet in address.octets() {
            text.extend([itoa::Buffer::new().format(octet), "."]);
        }
        text.pop();
        text
    }
}

fn parse_hop(hop: &[u8], is_standard: bool) -> Option<IpAddr> {
    let mut text = str::from_utf8(hop).ok()?.trim();
    if is_standard {
        let mut parameters = text.split(';').filter_map(|parameter| parameter.split_once('='));
        text = parameters
            .find(|(name, _)| name.trim().eq_ignore_ascii_case("for"))?
            .1
            .trim_matches('"');
    }
    let with_port = || text.parse().ok().map(|socket: SocketAddr| socket.ip());
    text.trim_matches(['[', ']'])
        .parse()
        .ok()
        .or_else(with_port)
        .map(|address: IpAddr| address.to_canonical())
}
