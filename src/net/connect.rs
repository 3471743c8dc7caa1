//! Connects to the first address of a host that answers (RFC 8305, section 5).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::{TcpStream, lookup_host};
use url::Url;

/// The head start of each address over the next.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

pub async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    connect_to_any(lookup_host((host, port)).await?.collect()).await
}

async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::other("the host has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = tokio::time::sleep(ATTEMPT_DELAY), if untried.len() > 0 => {}
        }
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        _ => url.host_str() == Some("localhost"),
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Socket, Type};

    use super::*;

    fn bound() -> (Socket, SocketAddr) {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap();
        (socket, address)
    }

    #[tokio::test]
    async fn a_silent_or_refusing_address_gives_way_to_the_next() {
        let (_unlistening, refusing) = bound();
        let (listening, good) = bound();
        listening.listen(16).unwrap();
        // Linux ignores further connections once the backlog is full.
        let (full, silent) = bound();
        full.listen(0).unwrap();
        let _in_backlog = TcpStream::connect(silent).await.unwrap();

        for addresses in [vec![good, silent], vec![silent, good], vec![refusing, silent, good]] {
            assert_eq!(connect_to_any(addresses).await.unwrap().peer_addr().unwrap(), good);
        }
        let error = connect_to_any(vec![refusing, refusing]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }
}
