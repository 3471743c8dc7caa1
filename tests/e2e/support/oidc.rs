//! A scripted OpenID provider. Its tokens are signed by OpenSSL, which the gateway does not verify with.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use serde_json::{Value, json};

use super::*;

pub struct OpenIdProvider {
    pub server: Mock,
    state: Arc<Mutex<ProviderState>>,
}

/// Each of the JSON objects is laid over the honest one, where `null` takes a member out.
#[derive(Default)]
pub struct ProviderState {
    pub discovery: Value,
    pub header: Value,
    pub claims: Value,
    pub userinfo: Value,
    pub introspection: Value,
    pub published: Vec<&'static str>,
    pub signer: &'static str,
    /// The whole answer of the token endpoint, in place of its own.
    pub token_failure: Option<String>,
    /// Only the last one that it issued works.
    pub refresh_tokens: usize,
    pub withholds_refresh_token: bool,
    /// The login request behind each code.
    requests: HashMap<String, String>,
    url: String,
}

impl OpenIdProvider {
    pub fn start() -> Self {
        let server = Mock::start();
        let state = ProviderState {
            published: vec!["burns"],
            signer: "burns",
            url: server.url(),
            ..Default::default()
        };
        let state = Arc::new(Mutex::new(state));
        let shared = Arc::clone(&state);
        server.answer(move |request| shared.lock().unwrap().answer(request));
        Self { server, state }
    }

    pub fn state(&self) -> MutexGuard<'_, ProviderState> {
        self.state.lock().unwrap()
    }

    pub fn calls(&self, path: &str) -> Vec<Message> {
        self.server
            .requests()
            .into_iter()
            .filter(|request| request.target().starts_with(path))
            .collect()
    }

    /// The `[[partner]]` called `op`, with `source` at the end of its table.
    pub fn table(&self, source: &str) -> String {
        let secret = if source.contains("client_secret =") || source.contains("private_key_jwt") {
            ""
        } else {
            "client_secret = 'sesame'"
        };
        format!(
            "[[partner]]\nname = 'op'\nissuer = '{}'\n[partner.source]\nprotocol = \
             'oidc'\nclient_id = 'gate'\n{secret}\n{source}\n",
            self.server.url()
        )
    }
}

impl ProviderState {
    /// A token for alice, with `changes`.
    pub fn token(&self, changes: &Value) -> String {
        let now = jiff::Timestamp::now().as_second();
        let claims = json!({ "iss": self.url, "aud": "gate", "sub": "alice", "iat": now, "exp": now + 600, "jti": new_id() });
        let header = overlay(json!({ "alg": "RS256", "kid": self.signer }), &self.header);
        let signed =
            [&header, &overlay(claims, changes)].map(|part| base64url(part.to_string())).join(".");
        let key = private_key(self.signer);
        let signature = openssl::sign::Signer::new(MessageDigest::sha256(), &key)
            .unwrap()
            .sign_oneshot_to_vec(signed.as_bytes());
        format!(
            "{signed}.{}",
            if header["alg"] == "none" { String::new() } else { base64url(signature.unwrap()) }
        )
    }

    fn answer(&mut self, request: &Message) -> String {
        let at = |path| format!("{}/{path}", self.url);
        let document = match request.target().split('?').next().unwrap() {
            "/.well-known/openid-configuration" => {
                let honest = json!({
                    "issuer": self.url,
                    "authorization_endpoint": at("authorize"),
                    "token_endpoint": at("token"),
                    "userinfo_endpoint": at("userinfo"),
                    "jwks_uri": at("keys"),
                    "end_session_endpoint": at("end"),
                    "introspection_endpoint": at("introspect"),
                });
                overlay(honest, &self.discovery)
            }
            "/authorize" => return self.authorize(format!("{}{}", self.url, request.target())),
            "/token" if request.start.starts_with("POST") => {
                return self.token_failure.clone().unwrap_or_else(|| self.grant(request));
            }
            "/userinfo" => overlay(
                json!({ "sub": self.claims["sub"].as_str().unwrap_or("alice"), "email": "alice@example.org" }),
                &self.userinfo,
            ),
            "/introspect" => overlay(json!({ "active": false }), &self.introspection),
            path if path.starts_with("/keys") => {
                let keys = self.published.iter().map(|name| public_jwk(name));
                json!({ "keys": keys.chain([json!({ "kty": "unheard-of", "kid": 7 })]).collect::<Vec<_>>() })
            }
            _ => return reply("404 Not Found", &[], ""),
        };
        reply("200 OK", &[], &document.to_string())
    }

    fn authorize(&mut self, url: String) -> String {
        let code = new_id();
        let back = parameter(&url, "redirect_uri");
        let state = parameter(&url, "state");
        self.requests.insert(code.clone(), url.clone());
        if url.contains("response_mode=form_post") {
            let fields = format!(
                r#"<input name="code" value="{code}"><input name="state" value="{state}">"#
            );
            return reply(
                "200 OK",
                &[],
                &format!(r#"<form method="post" action="{back}">{fields}</form>"#),
            );
        }
        reply("302 Found", &[&format!("Location: {back}?code={code}&state={state}")], "")
    }

    fn grant(&mut self, request: &Message) -> String {
        let mut claims = json!({ "sid": "first", "auth_time": jiff::Timestamp::now().as_second() });
        let is_good = if form_field(request, "grant_type") == "refresh_token" {
            form_field(request, "refresh_token") == format!("refresh-{}", self.refresh_tokens)
        } else {
            self.requests.remove(&form_field(request, "code")).is_some_and(|asked| {
                claims["nonce"] = parameter(&asked, "nonce").into();
                let proof = openssl::sha::sha256(form_field(request, "code_verifier").as_bytes());
                base64url(proof) == parameter(&asked, "code_challenge")
            })
        };
        if !is_good {
            return reply("400 Bad Request", &[], r#"{"error":"invalid_grant"}"#);
        }
        self.refresh_tokens += 1;
        let refresh_token =
            (!self.withholds_refresh_token).then(|| format!("refresh-{}", self.refresh_tokens));
        let mut changes = claims.as_object().unwrap().clone();
        changes.extend(self.claims.as_object().cloned().unwrap_or_default());
        let tokens = json!({ "access_token": "access-1", "refresh_token": refresh_token, "id_token": self.token(&changes.into()) });
        reply("200 OK", &[], &tokens.to_string())
    }
}

pub fn form_field(request: &Message, name: &str) -> String {
    parameter(&format!("http://a/?{}", request.text()), name)
}

fn overlay(mut base: Value, changes: &Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().cloned().unwrap_or_default());
    members.retain(|_, value| !value.is_null());
    base
}

fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64(bytes).replace('+', "-").replace('/', "_").replace('=', "")
}

fn private_key(name: &str) -> PKey<Private> {
    PKey::private_key_from_pem(&std::fs::read(key(name).key).unwrap()).unwrap()
}

fn public_jwk(name: &str) -> Value {
    let rsa = private_key(name).rsa().unwrap();
    json!({ "kty": "RSA", "kid": name, "n": base64url(rsa.n().to_vec()), "e": base64url(rsa.e().to_vec()) })
}

/// The gateway in front of a mock app, with the scripted provider.
pub struct RelyingParty {
    pub gateway: Gateway,
    pub provider: OpenIdProvider,
    pub app: Mock,
}

impl RelyingParty {
    /// `source` is added to the partner's table, and `app` to the app's.
    pub fn start(source: &str, app: &str) -> Self {
        Self::with(OpenIdProvider::start(), source, app)
    }

    pub fn with(provider: OpenIdProvider, source: &str, app_lines: &str) -> Self {
        let app = Mock::start();
        let gateway = Gateway::start(&format!(
            "{}{}",
            provider.table(source),
            oidc_app(&app.url(), app_lines)
        ));
        gateway.process.wait_for(&["refreshed"]);
        Self { gateway, provider, app }
    }

    /// The page that a new browser ends on.
    pub fn visit(&self) -> Message {
        Browser::default().browse(&self.gateway.at("/"))
    }

    #[track_caller]
    pub fn log_in(&self) -> Browser {
        let mut browser = Browser::default();
        assert_eq!(browser.browse(&self.gateway.at("/")).text(), "app");
        browser
    }

    /// The account that the app is told after a login with these claims.
    #[track_caller]
    pub fn account_with(&self, claims: Value) -> String {
        self.provider.state().claims = claims;
        self.log_in();
        self.app.last().header("X-Remote-User").unwrap().to_owned()
    }

    pub fn lets_in(&self, browser: &Browser) -> bool {
        browser.clone().get(&self.gateway.at("/")).text() == "app"
    }
}

pub fn oidc_app(upstream: &str, lines: &str) -> String {
    format!(
        "[[app]]\nname = 'app'\nurl = '$URL/'\nupstream = '{upstream}'\nlogin = ['op']\nheaders \
         = {{ X-Remote-User = '{{account}}', X-Email = '{{attr.mail}}' }}\n{lines}"
    )
}
