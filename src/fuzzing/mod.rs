//! What the targets in `fuzz/` run. A panic or a failed assertion is a find.

#![allow(clippy::unwrap_used)]

mod apps;
mod cost;

use std::sync::LazyLock;

use http::{HeaderName, HeaderValue};

use crate::config::Config;
use crate::crypto::base64;
use crate::crypto::jws::{Jws, JwsAlgorithm, KeySet};
use crate::delivery::post_to_target::guard::guard_assertion;
use crate::net::{Request, full};
use crate::protocol::metadata::{Entity, select};
use crate::protocol::oidc::request::client_keys;
use crate::protocol::oidc::summarise_token;
use crate::protocol::{Checks, Expected, Protocol, saml1, saml2, soap, summarise, wsfed};
use crate::web::access::{DavDestination, MethodOverride, Route};
use crate::web::client_ip::Client;
use crate::web::fetch::is_navigation;
use crate::web::return_url::ReturnUrl;
use crate::xml::{self, PublicKey, Read, Verifier};
use crate::{cli, proxy};

pub use apps::{ajp, forms, links};
pub use cost::cost;

const CONFIGURATION: &str = r#"
    server = { listen = "127.0.0.1:0", public_url = "https://sso.test" }
    site = { signing_key = "own.key", signing_cert = "own.pem" }
    [[partner]]
    name = "idp"
    issuer = "idp"
    certs = ["own.pem"]
    source = {}
    [[app]]
    name = "app"
    url = "https://sso.test/app/"
    upstream = "http://127.0.0.1:1"
    upstream_path = "/"
rewrite_links = true
login = ["idp"]
post_to_target = ["/app/sso.jsp"]
    headers = { X-Remote-User = "{account}" }
"#;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    cli::write_pair(&folder.path().join("own"), &["sso.test"]).unwrap();
    std::fs::write(folder.path().join("gateway.toml"), CONFIGURATION).unwrap();
    Config::load(&folder.path().join("gateway.toml")).unwrap()
});

fn keys() -> Vec<PublicKey> {
    CONFIG.partners.named("idp").unwrap().remote().verifier.keys.clone()
}

/// Every reader of XML. The checks only take notes, so that what lies behind each is reached.
pub fn message(bytes: &[u8]) {
    let Ok(text) = xml::decode(bytes) else { return };
    let _ = select(&text, None, None).and_then(|text| Entity::read(&text));
    let Ok(document) = xml::parse(&text) else { return };
    let _ = summarise(document.root_element());
    let root = soap::unwrap(document.root_element()).unwrap_or(document.root_element());
    let url = &CONFIG.site.acs_url;
    let trusted = crate::protocol::Channel::Trusted;
    // The issuer and the time are whatever suits the message, so only the signature keeps it out.
    let issuers: Vec<_> = document.descendants().filter_map(issuer_named_by).collect();
    let checks = |protocol| {
        let expected = Expected {
            protocol,
            issuers: &issuers,
            verifier: Verifier { keys: keys(), allow_legacy: true },
            require_signature: true,
            wants_assertions: true,
            keys: &CONFIG.site.keys,
            clock_skew: jiff::SignedDuration::from_hours(24 * 365 * 200),
            ..Expected::default()
        };
        Checks::new(expected).noting_all()
    };
    let delivery = saml2::ExpectedResponse { consumer: url, request_id: Some("_1") };
    for login in [
        saml1::accept_post_response(root, url, true, &mut checks(Protocol::Saml1)),
        saml1::accept_artifact_response(root, "_1", 1, trusted, &mut checks(Protocol::Cas)),
        saml2::accept_response(root, delivery, &mut checks(Protocol::Saml2)),
        saml2::accept_artifact_response(
            root,
            "_1",
            trusted,
            delivery,
            &mut checks(Protocol::Saml2),
        ),
        wsfed::accept(root, url, &mut checks(Protocol::Wsfed)),
    ] {
        assert!(login.is_err(), "a login that the partner did not sign was accepted");
    }
    let _ = (saml1::Request::read(root), saml2::Logout::cas_ticket(root));
    let _ = saml2::read_authn_request(root, false, url, &mut checks(Protocol::Saml2));
    let _ = saml2::read_logout(root, false, url, &mut checks(Protocol::Saml2));
    for element in root.descendants().filter(|node| node.local_name() == "Assertion").take(4) {
        let _ = xml::sanitise(element, None).map(|extracted| xml::parse(&extracted).map(drop));
    }
}

fn issuer_named_by(node: xml::Node) -> Option<String> {
    let name = if node.local_name() == "Issuer" { node.text() } else { node.attribute("Issuer") };
    name.map(str::to_owned)
}

/// libxmlsec1 and decryption, under a key that has signed nothing.
pub fn signature(bytes: &[u8]) {
    let Ok(text) = xml::decode(bytes) else { return };
    let verifier = Verifier { keys: keys(), allow_legacy: true };
    let Ok(document) = xml::parse(&text) else { return };
    assert!(!matches!(verifier.verify_root(&text, "ID"), Ok(Some(_))));
    for element in
        document.descendants().filter(|node| node.is_element() && xml::is_signed(*node)).take(4)
    {
        for id in ["ID", "AssertionID", "ResponseID", "RequestID"] {
            assert!(verifier.verify(element, id).is_err());
        }
    }
    for holder in
        document.descendants().filter(|node| node.local_name().starts_with("Encrypted")).take(2)
    {
        let _ = xml::decrypt(holder, holder, &CONFIG.site.keys);
    }
}

/// Artifacts, base64, deflate, signed queries, cookies' tokens, and what `inspect` unwraps.
pub fn encodings(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for text in [&*text, &base64::encode(bytes)] {
        if let Ok(artifact) = saml1::Artifact::parse(text) {
            assert!(saml1::Artifact::parse(&artifact.encode()).unwrap().origin == artifact.origin);
        }
        let _ = (saml2::Artifact::parse(text), saml2::redirect::inflate(text));
    }
    let verifier = Verifier { keys: keys(), allow_legacy: true };
    assert!(!matches!(saml2::redirect::verify(&text, "SAMLRequest", &verifier), Ok(true)));
    let _ = (
        crate::store::Token::parse(bytes),
        crate::identity::first_dn_value(&text),
        cli::find(bytes),
    );
}

/// A path, header lines, an empty line and a body, as our own code reads them after hyper.
pub fn request(bytes: &[u8]) {
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let address = String::from_utf8_lossy(lines.next().unwrap_or_default());
    if let Ok(target) = ReturnUrl::validate(&CONFIG, &address, None) {
        assert!(target.url.as_str().starts_with("https://sso.test/"));
    }
    let _ = Route::find(&CONFIG, &CONFIG.hosts.main, &address);
    let mut request = Request::default();
    *request.uri_mut() = address.parse().unwrap_or_default();
    for line in lines.by_ref().take_while(|line| !line.is_empty()).take(100) {
        let mut halves = line.splitn(2, |&byte| byte == b':').map(<[u8]>::trim_ascii);
        if let (Some(Ok(name)), Some(Ok(value))) =
            (halves.next().map(HeaderName::from_bytes), halves.next().map(HeaderValue::from_bytes))
        {
            request.headers_mut().append(name, value);
        }
    }
    *request.body_mut() = full(lines.collect::<Vec<_>>().join(&b'\n'));
    Client::of(request.headers(), [10, 0, 0, 1].into(), &["10.0.0.0/8".parse().unwrap()]);
    if proxy::clean(&mut request, &CONFIG.reserved_headers).is_ok() {
        assert!(
            request.headers().keys().all(|name| name.as_str().replace('_', "-") != "x-remote-user")
        );
        MethodOverride::find(request.uri().query().unwrap_or_default(), request.headers());
        let _ = (DavDestination::find(request.headers()), is_navigation(request.headers()));
        thread_local! {
            static RUNTIME: tokio::runtime::Runtime =
                tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        }
        let _ = RUNTIME
            .with(|runtime| runtime.block_on(guard_assertion(request, &Default::default(), None)));
    }
}

/// The three lines are a token's header, claims and signature, and the whole is a key set too.
pub fn jwt(bytes: &[u8]) {
    static KEYS: LazyLock<KeySet> =
        LazyLock::new(|| KeySet::read(&client_keys(&CONFIG.site.keys)).unwrap());
    let parts: Vec<_> =
        bytes.splitn(3, |&byte| byte == b'\n').map(crate::crypto::base64::encode_url).collect();
    let _ = serde_json::from_slice(bytes).map(|document| KeySet::read(&document));
    for text in [parts.join("."), String::from_utf8_lossy(bytes).into_owned()] {
        let _ = summarise_token(&text);
        let Ok(token) = Jws::parse(&text) else { continue };
        if let Some(algorithm) = token.header_text("alg").and_then(JwsAlgorithm::named) {
            assert!(
                KEYS.signer_of(&token, algorithm).is_err(),
                "a token that we did not sign was accepted"
            );
        }
    }
}
