//! The HTTP proxy through which partners are called.

use std::io;
use std::net::IpAddr;

use http::HeaderValue;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::{Host, Url};

use super::connect::{connect, is_loopback};
use crate::crypto::base64;

const MAX_HEAD_BYTES: usize = 16 * 1024;

pub struct OutboundProxy {
    /// Without the credentials.
    url: Url,
    pub(super) credentials: Option<HeaderValue>,
    exceptions: Vec<Exception>,
}

/// An entry of `no_proxy`.
pub enum Exception {
    Everything,
    Range(IpNet),
    /// With its subdomains.
    Domain(String),
}

impl std::str::FromStr for Exception {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::Everything);
        }
        if let Ok(range) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            return Ok(Self::Range(range));
        }
        let text = text
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map_or(text, |(host, _)| host);
        match Host::parse(text.trim_start_matches("*.").trim_start_matches('.')) {
            Ok(Host::Domain(name)) if !name.contains('*') => Ok(Self::Domain(name)),
            Ok(Host::Ipv4(address)) => Ok(Self::Range(IpAddr::from(address).into())),
            Ok(Host::Ipv6(address)) => Ok(Self::Range(IpAddr::from(address).into())),
            _ => Err(format!("{text:?} is not a domain, an address or a range")),
        }
    }
}

impl Exception {
    fn covers(&self, host: &Host<&str>) -> bool {
        match (self, host) {
            (Self::Everything, _) => true,
            (Self::Range(range), Host::Ipv4(address)) => range.contains(&IpAddr::from(*address)),
            (Self::Range(range), Host::Ipv6(address)) => range.contains(&IpAddr::from(*address)),
            (Self::Domain(domain), Host::Domain(name)) => {
                name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
            _ => false,
        }
    }
}

impl OutboundProxy {
    /// `None` unless `text` is an http URL, or a host and port.
    pub fn new(text: &str, exceptions: Vec<Exception>) -> Option<Self> {
        let scheme = if text.contains("://") { "" } else { "http://" };
        let mut url = Url::parse(&format!("{scheme}{text}")).ok()?;
        if url.scheme() != "http" || &url[url::Position::BeforePath..] != "/" {
            return None;
        }
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let basic =
            format!("Basic {}", base64::encode(percent_decode_str(&pair).collect::<Vec<_>>()));
        let credentials = HeaderValue::try_from(basic).ok().filter(|_| pair != ":");
        url.set_username("").ok()?;
        url.set_password(None).ok()?;
        Some(Self { url, credentials, exceptions })
    }

    /// A proxy on another machine would take a loopback address for its own.
    pub(super) fn is_for(&self, target: &Url) -> bool {
        let is_excepted = |host| self.exceptions.iter().any(|exception| exception.covers(&host));
        !target.host().is_some_and(is_excepted) && (!is_loopback(target) || is_loopback(&self.url))
    }

    pub(super) async fn connect(&self) -> io::Result<TcpStream> {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        connect(host, self.url.port().unwrap_or(80)).await.map_err(|error| self.failure(error))
    }

    /// RFC 9110, section 9.3.6.
    pub(super) async fn tunnel(&self, host_and_port: &str) -> io::Result<TcpStream> {
        let mut stream = self.connect().await?;
        let mut head = format!("CONNECT {host_and_port} HTTP/1.1\r\nHost: {host_and_port}\r\n");
        if let Some(credentials) = self.credentials.as_ref().and_then(|value| value.to_str().ok()) {
            head += &format!("Proxy-Authorization: {credentials}\r\n");
        }
        stream.write_all(format!("{head}\r\n").as_bytes()).await?;
        let status = read_status(&mut stream).await.map_err(|error| self.failure(error))?;
        match status.parse() {
            Ok(200..300_u16) => Ok(stream),
            _ => Err(self.refusal(&status)),
        }
    }

    pub(super) fn refusal(&self, status: &str) -> io::Error {
        let hint = if status == "407" { "; put a Basic user and password in its URL" } else { "" };
        self.failure(format!("it answered {status:?}{hint}"))
    }

    fn failure(&self, problem: impl std::fmt::Display) -> io::Error {
        io::Error::other(format!("outbound_proxy {}: {problem}", self.url))
    }
}

/// Reads the head a byte at a time, since what follows it belongs to TLS.
async fn read_status(stream: &mut TcpStream) -> io::Result<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && !head.ends_with(b"\n\n") {
        if head.len() == MAX_HEAD_BYTES {
            return Err(io::Error::other("its answer has no end"));
        }
        head.push(stream.read_u8().await?);
    }
    Ok(String::from_utf8_lossy(&head).split_whitespace().nth(1).unwrap_or_default().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exceptions_and_loopback_are_called_directly() {
        for (proxy, exception, target, is_proxied) in [
            ("proxy:3128", "example.org", "https://example.org/", false),
            ("proxy:3128", ".example.org", "https://idp.example.org/", false),
            ("proxy:3128", "*.EXAMPLE.org", "https://idp.example.org/", false),
            ("proxy:3128", "example.org", "https://badexample.org/", true),
            ("proxy:3128", "10.0.0.0/8", "https://10.1.2.3/", false),
            ("proxy:3128", "10.0.0.0/8", "https://11.1.2.3/", true),
            ("proxy:3128", "[2001:db8::1]", "https://[2001:db8::1]/", false),
            ("proxy:3128", "10.1.2.3:443", "https://10.1.2.3/", false),
            ("proxy:3128", "*", "https://example.org/", false),
            ("proxy:3128", "example.org", "http://localhost/", false),
            ("http://127.0.0.1:3128", "example.org", "http://localhost/", true),
        ] {
            let proxy = OutboundProxy::new(proxy, vec![exception.parse().unwrap()]).unwrap();
            assert_eq!(proxy.is_for(&target.parse().unwrap()), is_proxied, "{exception} {target}");
        }
    }
}
