//! The gateway in its two usual roles, with mocks around it.

use super::*;

/// `$SITE`, `$PARTNER`, `$SOURCE` and `$APP` mark where a test's own lines go.
const DESTINATION: &str = "
$SITE
[[partner]]
name = 'burns'
issuer = 'burns.example.org'
certs = ['$CERT(burns)']
$PARTNER
[partner.source]
login_url = '$RESPONDER/transfer'
soap_url = '$RESPONDER/soap'
$SOURCE
[[app]]
name = 'wiki'
url = '$URL/wiki/'
upstream = '$UPSTREAM'
login = ['burns']
headers = { X-Remote-User = '{account}', X-Email = '{attr.email}' }
$APP
";

/// Extra lines for each table. One that sets a key replaces the usual line for that key.
#[derive(Clone, Copy, Default)]
pub struct Extra<'a> {
    pub site: &'a str,
    pub partner: &'a str,
    pub role: &'a str,
    pub app: &'a str,
}

pub const PUBLIC: &str = "[[app.rule]]\npath = '/'\npublic = true";
pub const PLAIN: &str = "allow_plain_backchannel = true";

impl Extra<'_> {
    fn fill(&self, template: &str, role_marker: &str) -> String {
        let mut lines: Vec<String> = Vec::new();
        let mut table_start = 0;
        for line in template.lines() {
            let extras = [
                ("$SITE", self.site),
                ("$PARTNER", self.partner),
                (role_marker, self.role),
                ("$APP", self.app),
            ];
            let Some((_, extra)) = extras.into_iter().find(|(marker, _)| *marker == line) else {
                table_start = if line.starts_with('[') { lines.len() } else { table_start };
                lines.push(line.to_owned());
                continue;
            };
            let own_table = extra.lines().map(str::trim).take_while(|line| !line.starts_with('['));
            let keys: Vec<_> =
                own_table.filter_map(|line| Some(line.split_once(" = ")?.0)).collect();
            let usual = lines.split_off(table_start);
            lines.extend(
                usual
                    .into_iter()
                    .filter(|line| !keys.iter().any(|key| line.starts_with(&format!("{key} = ")))),
            );
            lines.push(extra.to_owned());
        }
        lines.join("\n")
    }
}

/// The gateway in front of a mock app, with a mock partner called burns as the source.
pub struct Destination {
    pub gateway: Gateway,
    pub responder: Mock,
    pub app: Mock,
}

impl Destination {
    /// Takes only signed answers.
    pub fn strict() -> Self {
        Self::start(Extra::default())
    }

    /// Takes unsigned answers too. `app` is added to the app's table.
    pub fn plain(app: &str) -> Self {
        Self::start(Extra { role: PLAIN, app, ..Extra::default() })
    }

    pub fn start(extra: Extra) -> Self {
        let (responder, app) = (Mock::start(), Mock::start());
        let config = Self::config(extra)
            .replace("$RESPONDER", &responder.url())
            .replace("$UPSTREAM", &app.url());
        Self { gateway: Gateway::start(&config), responder, app }
    }

    pub fn config(extra: Extra) -> String {
        extra.fill(DESTINATION, "$SOURCE")
    }

    pub fn at(&self, path: &str) -> String {
        self.gateway.at(path)
    }

    pub fn consumer_url(&self, target: &str, artifact: &str) -> String {
        self.at(&format!(
            "/amserver/SAMLAwareServlet?TARGET={}&SAMLart={}",
            encode(target),
            encode(artifact)
        ))
    }

    pub fn will_answer(&self, assertions: &str) {
        let assertions = assertions.to_owned();
        self.responder.answer(move |request| {
            xml_reply(&envelope(&response(
                &format!("InResponseTo=\"{}\"", request_id(request)),
                &assertions,
            )))
        });
    }

    /// Arrives with a new artifact, for which the responder answers as last told.
    pub fn arrive(&self, browser: &mut Browser, target_path: &str) -> Message {
        browser.get(&self.consumer_url(&self.at(target_path), &artifact_of(ISSUER)))
    }

    pub fn offer(&self, assertions: &str) -> Message {
        self.will_answer(assertions);
        self.arrive(&mut Browser::default(), "/wiki/")
    }

    pub fn offer_body(&self, body: &str) -> Message {
        let answer = xml_reply(body);
        self.responder.answer(move |_| answer.clone());
        self.arrive(&mut Browser::default(), "/wiki/")
    }

    #[track_caller]
    pub fn log_in(&self, assertion: &str) -> Browser {
        let mut browser = Browser::default();
        self.will_answer(assertion);
        assert_eq!(self.arrive(&mut browser, "/wiki/").location(), self.at("/wiki/"));
        browser
    }

    /// The account under which the app sees whoever `arrival` logged in.
    #[track_caller]
    pub fn account_after(&self, arrival: &Message) -> String {
        let location = arrival.location();
        let cookies: Vec<_> = arrival
            .all("Set-Cookie")
            .iter()
            .map(|cookie| cookie.split(';').next().unwrap())
            .collect();
        let page = Browser::default().send(
            "GET",
            location,
            &[&format!("Cookie: {}", cookies.join("; "))],
            "",
        );
        assert_eq!(page.text(), "app");
        self.app.last().header("X-Remote-User").unwrap().to_owned()
    }
}

const SOURCE: &str = "
[login]
users = 'users.toml'
[site]
signing_key = '$KEY(ours)'
signing_cert = '$CERT(ours)'
$SITE
[[partner]]
name = 'moleman'
issuer = 'https://moleman.example.com'
$PARTNER
[partner.destination]
targets = ['moleman.example.com']
artifact_url = 'https://moleman.example.com/artifact'
hostlist = ['127.0.0.1']
attributes = { email = '{attr.mail}', groups = '{attr.groups}', phone = '{attr.phone}' }
$DESTINATION
$APP
";

pub const MOLEMAN: &str = "https://moleman.example.com/app";

/// The gateway as a source site with local users, vouching to a partner called moleman.
pub struct Source {
    pub gateway: Gateway,
}

impl Source {
    pub fn start(extra: Extra) -> Self {
        Self { gateway: Gateway::start(&Self::config(extra)) }
    }

    pub fn config(extra: Extra) -> String {
        extra.fill(SOURCE, "$DESTINATION")
    }

    pub fn transfer(&self, browser: &mut Browser, target: &str) -> Message {
        browser
            .get(&self.gateway.at(&format!("/amserver/SAMLAwareServlet?TARGET={}", encode(target))))
    }

    pub fn artifact(&self, browser: &mut Browser) -> String {
        parameter(self.transfer(browser, MOLEMAN).location(), "SAMLart")
    }

    pub fn ask(&self, request: &str) -> Message {
        self.ask_with(&[], &envelope(request))
    }

    pub fn ask_with(&self, headers: &[&str], body: &str) -> Message {
        let headers = [headers, &["Content-Type: text/xml"]].concat();
        let answer = Browser::default().send(
            "POST",
            &self.gateway.at("/amserver/SAMLSOAPReceiver"),
            &headers,
            body,
        );
        assert_valid(&answer.text());
        answer
    }

    pub fn resolve(&self, artifact: &str) -> String {
        self.ask(&artifact_request(&[artifact])).text()
    }
}

pub fn subject(name: &str) -> String {
    format!("<saml:Subject><saml:NameIdentifier>{name}</saml:NameIdentifier></saml:Subject>")
}

pub fn attribute_query(name: &str, designators: &str) -> String {
    request(&format!("<samlp:AttributeQuery>{}{designators}</samlp:AttributeQuery>", subject(name)))
}

#[track_caller]
pub fn assert_empty_success(answer: &str) {
    assert_contains(
        answer,
        "<samlp:Status><samlp:StatusCode Value=\"samlp:Success\"/></samlp:Status></samlp:Response>",
    );
}

/// A gateway with local users in front of `upstream`; `app` is added to the app's table.
pub fn local_gateway(upstream: &str, app: &str) -> Gateway {
    Gateway::start(&local_config(upstream, app))
}

pub fn local_config(upstream: &str, app: &str) -> String {
    let template = "[login]\nusers = 'users.toml'\n[[app]]\nname = 'app'\nurl = '$URL/'\nupstream = '$UPSTREAM'\n\
                    login = ['local']\nheaders = { X-Remote-User = '{account}' }\n$APP";
    Extra { app, ..Extra::default() }.fill(template, "$NONE").replace("$UPSTREAM", upstream)
}
