//! Who the client is, and telling the app.

use std::net::{IpAddr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use crate::config::{App, Host};

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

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

    pub(super) fn announce(self, host: &Host, app: &App, headers: &mut HeaderMap) {
        let (address, proto) = (self.address, if host.is_https { "https" } else { "http" });
        let authority = host.authority.to_str().unwrap_or_default();
        let forwarded = match address {
            IpAddr::V4(_) => format!("for={address};host=\"{authority}\";proto={proto}"),
            IpAddr::V6(_) => format!("for=\"[{address}]\";host=\"{authority}\";proto={proto}"),
        };
        for (name, text) in [(FORWARDED, forwarded), (FOR, address.to_string())] {
            headers.extend(HeaderValue::try_from(text).map(|value| (name, value)));
        }
        headers.insert(HOST, host.authority.clone());
        headers.insert(PROTO, HeaderValue::from_static(proto));
        if app.upstream_path.as_deref() == Some("/") {
            headers.extend(
                HeaderValue::from_str(app.url.path().trim_end_matches('/'))
                    .map(|prefix| (PREFIX, prefix)),
            );
        }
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
