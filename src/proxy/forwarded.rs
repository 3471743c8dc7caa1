//! Tells the app who the client is, and by which address it came.

use super::upstream::http1::push_line;
use crate::config::{App, Host, RewriteLinks};
use crate::web::client_ip::Client;

pub fn add_forwarded_headers(client: Client, host: &Host, app: &App, lines: &mut Vec<u8>) {
    let address = client.text();
    let address = address.as_bytes();
    let authority = host.authority.as_bytes();
    let proto: &[u8] = if host.is_https { b"https" } else { b"http" };
    // RFC 7239, section 6.
    let (open, close): (&[u8], &[u8]) =
        if client.address.is_ipv6() { (b"\"[", b"]\"") } else { (b"", b"") };
    push_line(
        lines,
        "Forwarded",
        &[b"for=", open, address, close, b";host=\"", authority, b"\";proto=", proto],
    );
    push_line(lines, "X-Forwarded-For", &[address]);
    push_line(lines, "X-Forwarded-Host", &[authority]);
    push_line(lines, "X-Forwarded-Proto", &[proto]);
    if app.upstream_path.as_deref() == Some("/") && app.rewrite_links == RewriteLinks::No {
        push_line(lines, "X-Forwarded-Prefix", &[app.url.path().trim_end_matches('/').as_bytes()]);
    }
}
