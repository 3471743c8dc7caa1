//! Writes the `[[app]]` table, with each finding as a comment above the key that follows from it.

use toml::Value;

use super::findings::Findings;
use crate::cli::printable;
use crate::config::UpstreamHost;

#[derive(Default)]
struct Lines(Vec<String>);

impl Lines {
    fn comment(&mut self, text: &str) {
        self.0.push(format!("# {}", printable(text)));
    }

    fn key(&mut self, key: &str, value: impl Into<Value>) {
        self.0.push(format!("{key} = {}", value.into()));
    }

    fn plain(&mut self, text: &str) {
        self.0.push(text.to_owned());
    }
}

pub fn app_table(found: &Findings, name: &str, login: &str) -> String {
    let mut lines = Lines::default();
    lines.plain("[[app]]");
    found.remarks.iter().for_each(|remark| lines.comment(remark));
    lines.key("name", name);
    addresses(found, &mut lines);
    lines.key("login", vec![login]);
    session(found, &mut lines);
    deliveries(found, &mut lines);
    lines.0.join("\n") + "\n"
}

fn addresses(found: &Findings, lines: &mut Lines) {
    let connection = &found.connection;
    lines.key("url", connection.public.as_str());
    lines.key("upstream", connection.start.origin().ascii_serialization());
    let is_moved = found.folder != connection.public.path();
    if is_moved {
        lines.key("upstream_path", found.folder.as_str());
    }
    if let Some(outside) =
        found.absolute_paths.iter().find(|path| !format!("{path}/").starts_with(&found.folder))
    {
        lines.comment(&format!(
            "It links to {outside}, outside {}. If that is part of the app, give an upstream \
             URL that covers it.",
            found.folder
        ));
    }
    if connection.host == UpstreamHost::Internal {
        lines.comment("It answers only to its own name in the Host header.");
        lines.key("upstream_host", "internal");
    }
    if found.has_upstream_links || (is_moved && !found.absolute_paths.is_empty()) {
        lines.comment("Its pages have absolute links, which would miss the public URL.");
        lines.key("rewrite_links", true);
    }
}

fn session(found: &Findings, lines: &mut Lines) {
    let cookies: Vec<_> = found.cookies.iter().map(String::as_str).collect();
    if found.form.is_some() && !found.has_logged_in {
        lines.comment(
            "All its cookies are bound to the session, and its logout URL is not known yet.",
        );
        lines.comment("`samlgate probe --user NAME` logs in once to learn both.");
    } else if !cookies.is_empty() {
        lines.comment("It sets these cookies, which are bound to the session.");
        lines.key("cookies", cookies);
    }
    if let Some(below) = found.logout.as_ref().and_then(|logout| logout.strip_prefix(&found.folder))
    {
        lines.comment("Its logout, which also ends the gateway's session.");
        lines.key("logout", vec![format!("{}{below}", found.connection.public.path())]);
    } else if found.has_logged_in {
        lines.comment(
            "No logout link was found. List its URL in `logout`, or people are logged straight \
             back in.",
        );
    }
}

fn deliveries(found: &Findings, lines: &mut Lines) {
    let offers = |scheme: &str| found.challenges.contains(scheme);
    if found.form.is_none() && found.challenges.is_empty() {
        lines.comment("No login to fill in was seen. Name the headers that the app reads.");
    }
    lines.plain("headers = { X-Remote-User = \"{account}\", X-Email = \"{attr.mail}\" }");
    for scheme in found
        .challenges
        .iter()
        .filter(|scheme| !["basic", "negotiate", "ntlm"].contains(&scheme.as_str()))
    {
        lines.comment(&format!(
            "It offers {scheme:?} authentication, which the gateway cannot answer for people."
        ));
    }
    if offers("basic") && found.form.is_none() {
        lines.comment(
            "It asks for Basic credentials. Each person is asked once for their own password.",
        );
        lines.plain("basic_auth = { user = \"{account}\" }");
    } else if offers("ntlm") || offers("negotiate") {
        lines
            .comment("It asks for Windows authentication, which passes through as a second login.");
    }
    if offers("negotiate") {
        let host = found.connection.start.domain().unwrap_or("app.example.org");
        lines.comment(
            "It offers Negotiate. For single sign-on, set `[kerberos] keytab` and complete this \
             table:",
        );
        lines.comment("[app.kerberos]");
        lines.comment(&format!("spn = \"HTTP/{host}@EXAMPLE.ORG\""));
        lines.comment("user = \"{account}@EXAMPLE.ORG\"");
    }
    if let Some(form) = &found.form {
        lines.plain("");
        lines.comment("It has a login form. Each person is asked once for their own password.");
        lines.plain("[app.form_login]");
        lines.key("page", form.page.as_str());
        lines.key("user_field", form.fields.user.as_str());
        lines.key("password_field", form.fields.password.as_str());
    }
}
