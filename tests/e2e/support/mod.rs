mod apps;
mod browser;
mod chromium;
mod form_app;
mod gateway;
mod http;
mod keys;
mod lab;
mod mock;
mod nginx;
mod oidc;
mod operated;
mod pebble;
mod process;
mod redis;
mod saml;
mod saml2;
mod service_provider;
mod sites;
mod slapd;

use std::io::Write;
use std::path::PathBuf;

pub use self::redis::*;
pub use apps::*;
pub use browser::*;
pub use chromium::*;
pub use form_app::*;
pub use gateway::*;
pub use http::*;
pub use keys::*;
pub use lab::*;
pub use mock::*;
pub use nginx::*;
pub use oidc::*;
pub use operated::*;
pub use pebble::*;
pub use process::*;
pub use saml::*;
pub use saml2::*;
pub use service_provider::*;
pub use sites::*;
pub use slapd::*;

pub fn repository() -> PathBuf {
    env!("CARGO_MANIFEST_DIR").into()
}

/// The folder of other products' messages, which is not part of this repository.
pub fn corpus() -> Option<PathBuf> {
    let folder = repository().join("../shared/corpus");
    if folder.is_dir() {
        return Some(folder);
    }
    skip(&format!("{} is missing", folder.display()));
    None
}

/// Says that the test cannot run here. In CI, that is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{reason}");
    // Written directly, since the harness hides what a passing test prints.
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

#[track_caller]
pub fn assert_contains(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}

/// A replacement that fails the test if it would change nothing.
#[track_caller]
pub fn swap(text: &str, old: &str, new: &str) -> String {
    assert_contains(text, old);
    text.replace(old, new)
}

#[track_caller]
pub fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    assert_contains(text, before);
    text.split_once(before).unwrap().1.split(after).next().unwrap()
}

pub fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

pub fn decode(text: &str) -> String {
    percent_encoding::percent_decode_str(&text.replace('+', " "))
        .decode_utf8()
        .unwrap()
        .into_owned()
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    openssl::base64::encode_block(bytes.as_ref())
}

pub fn unbase64(text: &str) -> Vec<u8> {
    openssl::base64::decode_block(&text.replace(['\r', '\n'], "")).unwrap()
}
