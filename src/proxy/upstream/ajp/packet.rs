//! The packets of AJP 1.3, as Tomcat's "AJP Protocol Reference" describes them.

use std::io;
use std::net::IpAddr;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderName, HeaderValue, StatusCode};

use crate::net::Request;
use crate::proxy::upstream::control_bytes::harmless;
use crate::proxy::upstream::http1::split_lines;

pub const PING: [u8; 5] = [0x12, 0x34, 0, 1, 10];
pub const HEADER_BYTES: usize = 4;
/// The header, and the length of the data.
pub const BODY_OVERHEAD_BYTES: usize = 6;

/// In the order of their codes, from 1. Any other method goes in an attribute.
const METHODS: [&str; 7] = ["OPTIONS", "GET", "HEAD", "POST", "PUT", "DELETE", "TRACE"];
/// In the order of their codes, from 0xA001.
const RESPONSE_HEADERS: [&str; 11] = [
    "content-type",
    "content-language",
    "content-length",
    "date",
    "last-modified",
    "location",
    "set-cookie",
    "set-cookie2",
    "servlet-engine",
    "status",
    "www-authenticate",
];
const FIRST_HEADER_CODE: u16 = 0xA001;
const NULL_STRING: u16 = 0xFFFF;

#[derive(Clone, Copy)]
enum Attribute {
    RemoteUser = 0x03,
    AuthType = 0x04,
    Query = 0x05,
    Secret = 0x0C,
    Method = 0x0D,
}

/// What AJP tells the app beside the request itself.
pub struct Peer<'a> {
    pub address: IpAddr,
    /// The origin by which the client came.
    pub server: &'a url::Url,
    pub user: Option<&'a str>,
}

pub enum Packet {
    Head(http::Response<()>),
    Body(Bytes),
    WantsBody(usize),
    End { is_reusable: bool },
    Pong,
}

/// `lines` are whole header lines to add. `None` if it does not fit in `limit` bytes.
pub fn forward_request(
    request: &Request,
    lines: &[u8],
    peer: &Peer,
    secret: Option<&str>,
    limit: usize,
) -> Option<Vec<u8>> {
    let method = request.method().as_str();
    let code = (1..).zip(METHODS).find(|(_, known)| *known == method).map(|(code, _)| code);
    let address = peer.address.to_string();
    let mut payload = vec![2, code.unwrap_or(0xFF)];
    // The address stands for the client's name too, or Tomcat would look that up.
    for text in ["HTTP/1.1", request.uri().path(), &address, &address, peer.server.host_str()?] {
        put_string(&mut payload, text.as_bytes())?;
    }
    payload.put_u16(peer.server.port_or_known_default()?);
    payload.put_u8((peer.server.scheme() == "https").into());

    let own =
        request.headers().iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
    let headers: Vec<_> = own.chain(split_lines(lines)).collect();
    payload.put_u16(headers.len().try_into().ok()?);
    for (name, value) in headers {
        // A length from 0xA000 on would be read as a header's code.
        put_string(&mut payload, Some(name).filter(|name| name.len() < 0xA000)?)?;
        put_string(&mut payload, value)?;
    }
    for (attribute, value) in [
        (Attribute::RemoteUser, peer.user),
        (Attribute::AuthType, peer.user.and(Some("SSO"))),
        (Attribute::Query, request.uri().query()),
        (Attribute::Secret, secret),
        (Attribute::Method, code.is_none().then_some(method)),
    ] {
        if let Some(value) = value {
            payload.put_u8(attribute as u8);
            put_string(&mut payload, value.as_bytes())?;
        }
    }
    payload.put_u8(0xFF);
    frame(&[&payload]).filter(|packet| packet.len() <= limit)
}

/// With no data, it marks the end of the body.
pub fn body_packet(data: &[u8]) -> Option<Vec<u8>> {
    if data.is_empty() {
        frame(&[])
    } else {
        frame(&[&u16::try_from(data.len()).ok()?.to_be_bytes(), data])
    }
}

fn frame(pieces: &[&[u8]]) -> Option<Vec<u8>> {
    let length = u16::try_from(pieces.iter().map(|piece| piece.len()).sum::<usize>()).ok()?;
    let mut packet = vec![0x12, 0x34];
    packet.put_u16(length);
    pieces.iter().for_each(|piece| packet.put_slice(piece));
    Some(packet)
}

fn put_string(payload: &mut Vec<u8>, text: &[u8]) -> Option<()> {
    payload.put_u16(u16::try_from(text.len()).ok().filter(|length| *length != NULL_STRING)?);
    payload.put_slice(text);
    payload.put_u8(0);
    Some(())
}

/// The length of the payload that follows this header.
pub fn payload_length(header: [u8; HEADER_BYTES]) -> io::Result<usize> {
    match header {
        [b'A', b'B', high, low] => Ok(u16::from_be_bytes([high, low]).into()),
        _ => Err(io::Error::other("it does not speak AJP on this port")),
    }
}

impl Packet {
    pub fn parse(mut payload: Bytes) -> Option<Self> {
        Some(match payload.try_get_u8().ok()? {
            3 => {
                let length = payload.try_get_u16().ok()?;
                Self::Body(take(&mut payload, length)?)
            }
            4 => Self::Head(parse_head(payload)?),
            5 => Self::End { is_reusable: payload.try_get_u8().ok()? == 1 },
            6 => Self::WantsBody(payload.try_get_u16().ok().filter(|wanted| *wanted > 0)?.into()),
            9 => Self::Pong,
            _ => return None,
        })
    }
}

fn parse_head(mut payload: Bytes) -> Option<http::Response<()>> {
    let payload = &mut payload;
    let mut head = http::Response::new(());
    let status = StatusCode::from_u16(payload.try_get_u16().ok()?).ok();
    *head.status_mut() = status.filter(|status| !status.is_informational())?;
    let _reason = take_string(payload)?;
    for _ in 0..payload.try_get_u16().ok()? {
        let code = u16::from_be_bytes(*payload.first_chunk()?).checked_sub(FIRST_HEADER_CODE);
        let name = match code.and_then(|index| RESPONSE_HEADERS.get(usize::from(index))) {
            Some(name) => take(payload, 2).map(|_| Bytes::from_static(name.as_bytes()))?,
            None => take_string(payload)?,
        };
        let value: Vec<_> = take_string(payload)?.into_iter().map(harmless).collect();
        // As over HTTP, what is no valid header is dropped.
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(&name), HeaderValue::from_bytes(&value))
        {
            head.headers_mut().try_append(name, value).ok()?;
        }
    }
    Some(head)
}

fn take_string(payload: &mut Bytes) -> Option<Bytes> {
    match payload.try_get_u16().ok()? {
        NULL_STRING => Some(Bytes::new()),
        length => take(payload, length).filter(|_| payload.try_get_u8().is_ok()),
    }
}

fn take(payload: &mut Bytes, length: u16) -> Option<Bytes> {
    (payload.len() >= length.into()).then(|| payload.split_to(length.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_read_whole_or_not_at_all() {
        let whole = b"\x04\x00\xC8\xFF\xFF\x00\x03\xA0\x01\x00\x01a\x00\
            \x00\x01X\x00\x00\x01b\x00\x00\x01Y\x00\x00\x02\r\n\x00";
        let Some(Packet::Head(head)) = Packet::parse(Bytes::from_static(whole)) else { panic!() };
        assert_eq!(
            format!("{} {:?}", head.status(), head.headers()),
            r#"200 OK {"content-type": "a", "x": "b", "y": "__"}"#
        );
        for length in 0..whole.len() {
            assert!(Packet::parse(Bytes::from_static(&whole[..length])).is_none(), "{length}");
        }
    }
}
