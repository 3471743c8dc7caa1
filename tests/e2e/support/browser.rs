//! A client with a cookie jar. Whatever host a URL names, it connects to loopback.

use std::collections::BTreeMap;

use url::{Position, Url};

use super::{Message, exchange};

pub const FORM_TYPE: &str = "Content-Type: application/x-www-form-urlencoded";

#[derive(Clone, Default)]
pub struct Browser {
    /// By host and name.
    pub cookies: BTreeMap<(String, String), String>,
    /// The port to connect to for a URL that names none.
    pub default_port: Option<u16>,
}

impl Browser {
    pub fn get(&mut self, url: &str) -> Message {
        self.send("GET", url, &[], "")
    }

    pub fn post(&mut self, url: &str, fields: &[(&str, &str)]) -> Message {
        self.send(
            "POST",
            url,
            &[FORM_TYPE],
            form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish(),
        )
    }

    /// The path and query go out as written, with no normalising.
    pub fn send(
        &mut self,
        method: &str,
        url: &str,
        headers: &[&str],
        body: impl AsRef<[u8]>,
    ) -> Message {
        let (parsed, body) = (Url::parse(url).unwrap(), body.as_ref());
        let (authority, host) =
            (&parsed[Position::BeforeHost..Position::AfterPort], parsed.host_str().unwrap());
        let path = url.split_once(authority).unwrap().1.split('#').next().unwrap();
        let mut lines = vec![format!("{method} {path} HTTP/1.1")];
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            lines.push(format!("Host: {authority}"));
        }
        lines.extend(headers.iter().map(|header| (*header).to_owned()));
        lines.extend(
            Some(self.cookie_for(host))
                .filter(|cookies| !cookies.is_empty())
                .map(|cookies| format!("Cookie: {cookies}")),
        );
        lines.extend(
            (method != "GET" || !body.is_empty())
                .then(|| format!("Content-Length: {}", body.len())),
        );
        let response = exchange(
            parsed.port().or(self.default_port).unwrap(),
            [lines.join("\r\n").as_bytes(), b"\r\n\r\n", body].concat(),
        );
        for header in response.all("Set-Cookie") {
            let cookie = cookie::Cookie::parse(header).unwrap();
            let key = (cookie.domain().unwrap_or(host).to_owned(), cookie.name().to_owned());
            if cookie.max_age().is_some_and(|age| age.is_zero()) {
                self.cookies.remove(&key);
            } else {
                self.cookies.insert(key, cookie.value().to_owned());
            }
        }
        response
    }

    pub fn cookie_for(&self, host: &str) -> String {
        let sent = self
            .cookies
            .iter()
            .filter(|((domain, _), _)| host == domain || host.ends_with(&format!(".{domain}")));
        sent.map(|((_, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    /// Follows redirects and self-submitting forms, and logs in as alice where asked to.
    pub fn browse(&mut self, url: &str) -> Message {
        let response = self.get(url);
        self.carry_on(url, response)
    }

    /// Does the same, starting from a `response` that came from `url`.
    pub fn carry_on(&mut self, url: &str, mut response: Message) -> Message {
        let mut url = Url::parse(url).unwrap();
        for _ in 0..25 {
            let form = PageForm::of(&response).filter(|_| response.status() == 200);
            response = match (response.header("Location"), form) {
                (Some(location), _) => {
                    url = url.join(location).unwrap();
                    self.get(url.as_str())
                }
                (None, Some(mut form)) if !form.fields.is_empty() => {
                    url = url.join(&form.action).unwrap();
                    form.action = url.to_string();
                    form.set("username", "alice");
                    form.set("password", "wonderland");
                    self.submit(&form)
                }
                _ => return response,
            };
        }
        panic!("no final page; the last was {url}");
    }

    pub fn submit(&mut self, form: &PageForm) -> Message {
        let fields: Vec<_> =
            form.fields.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        self.post(&form.action, &fields)
    }
}

/// The first form of a page.
#[derive(Clone)]
pub struct PageForm {
    pub action: String,
    pub fields: Vec<(String, String)>,
}

impl PageForm {
    pub fn of(page: &Message) -> Option<Self> {
        let text = page.text();
        let form = text.split_once("<form")?.1.split("</form>").next()?;
        let attribute = |tag: &str, name: &str| {
            let value =
                tag.split('>').next()?.split_once(&format!(" {name}=\""))?.1.split('"').next()?;
            Some(quick_xml::escape::unescape(value).map_or(value.to_owned(), Into::into))
        };
        let inputs = form
            .split("<input")
            .skip(1)
            .filter(|tag| attribute(tag, "type").as_deref() != Some("checkbox"));
        let fields = inputs.filter_map(|tag| {
            Some((attribute(tag, "name")?, attribute(tag, "value").unwrap_or_default()))
        });
        Some(Self {
            action: attribute(form, "action").unwrap_or_default(),
            fields: fields.collect(),
        })
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        &self.fields.iter().find(|(key, _)| key == name).expect(name).1
    }

    /// Fills in a field, if the form has it.
    pub fn set(&mut self, name: &str, value: &str) {
        for field in self.fields.iter_mut().filter(|(key, _)| key == name) {
            field.1 = value.to_owned();
        }
    }
}

#[track_caller]
pub fn parameter(url: &str, name: &str) -> String {
    let found = Url::parse(url)
        .unwrap()
        .query_pairs()
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned());
    let Some(value) = found else { panic!("no {name} in {url}") };
    value
}
