//! Writes the `[[app]]` table, with each finding as a comment above the key that follows from it.

use toml::Value;

use super::findings::Findings;
use crate::cli::printable;
use crate::config::UpstreamHost;

#[derive(Default)]
pub struct AppTable {
    pub toml: String,
    /// The text of its comments.
    pub findings: Vec<String>,
}

impl AppTable {
    fn comment(&mut self, text: &str) {
        let text = printable(text);
        self.plain(&format!("# {text}"));
        self.findings.push(text);
    }

    fn key(&mut self, key: &str, value: impl Into<Value>) {
        self.plain(&format!("{key} = {}", value.into()));
    }

    fn plain(&mut self, line: &str) {
        self.toml.extend([line, "\n"]);
    }
}

pub fn app_table(found: &Findings, name: &str, login: &str) -> AppTable {
    let mut table = AppTable::default();
    table.plain("[[app]]");
    found.remarks.iter().for_each(|remark| table.comment(remark));
    table.key("name", name);
    addresses(found, &mut table);
    table.key("login", vec![login]);
    session(found, &mut table);
    deliveries(found, &mut table);
    table
}

fn addresses(found: &Findings, table: &mut AppTable) {
    let connection = &found.connection;
    table.key("url", connection.public.as_str());
    table.key("upstream", connection.start.origin().ascii_serialization());
    let is_moved = found.folder != connection.public.path();
    if is_moved {
        table.key("upstream_path", found.folder.as_str());
    }
    if let Some(outside) =
        found.absolute_paths.iter().find(|path| !format!("{path}/").starts_with(&found.folder))
    {
        table.comment(&format!(
            "It links to {outside}, outside {}. If that is part of the app, give an upstream \
             URL that covers it.",
            found.folder
        ));
    }
    if connection.host == UpstreamHost::Internal {
        table.comment("It answers only to its own name in the Host header.");
        table.key("upstream_host", "internal");
    }
    if found.has_upstream_links || (is_moved && !found.absolute_paths.is_empty()) {
        table.comment("Its pages have absolute links, which would miss the public URL.");
        table.key("rewrite_links", true);
    }
}

fn session(found: &Findings, table: &mut AppTable) {
    let cookies: Vec<_> = found.cookies.iter().map(String::as_str).collect();
    if found.form.is_some() && !found.has_logged_in {
        table.comment(
            "All its cookies are bound to the session, and its logout URL is not known yet.",
        );
        table.comment(
            "`samlgate probe UPSTREAM --public-url URL --user NAME` logs in once to learn both.",
        );
    } else if !cookies.is_empty() {
        table.comment("It sets these cookies, which are bound to the session.");
        table.key("cookies", cookies);
    }
    if let Some(below) = found.logout.as_ref().and_then(|logout| logout.strip_prefix(&found.folder))
    {
        table.comment("Its logout, which also ends the gateway's session.");
        table.key("logout", vec![format!("{}{below}", found.connection.public.path())]);
    } else if found.has_logged_in {
        table.comment(
            "No logout link was found. List its URL in `logout`, or people are logged straight \
             back in.",
        );
    }
}

fn deliveries(found: &Findings, table: &mut AppTable) {
    let offers = |scheme: &str| found.challenges.contains(scheme);
    if found.form.is_none() && found.challenges.is_empty() {
        table.comment("No login to fill in was seen. Name the headers that the app reads.");
    }
    table.plain("headers = { X-Remote-User = \"{account}\", X-Email = \"{attr.mail}\" }");
    for scheme in found
        .challenges
        .iter()
        .filter(|scheme| !["basic", "negotiate", "ntlm"].contains(&scheme.as_str()))
    {
        table.comment(&format!(
            "It offers {scheme:?} authentication, which the gateway cannot answer for people."
        ));
    }
    if offers("basic") && found.form.is_none() {
        table.comment(
            "It asks for Basic credentials. Each person is asked once for their own password.",
        );
        table.plain("basic_auth = { user = \"{account}\" }");
    } else if offers("ntlm") || offers("negotiate") {
        table
            .comment("It asks for Windows authentication, which passes through as a second login.");
    }
    if offers("negotiate") {
        let host = found.connection.start.domain().unwrap_or("app.example.org");
        table.comment(
            "It offers Negotiate. For single sign-on, set `[kerberos] keytab` and complete this \
             table:",
        );
        table.comment("[app.kerberos]");
        table.comment(&format!("spn = \"HTTP/{host}@EXAMPLE.ORG\""));
        table.comment("user = \"{account}@EXAMPLE.ORG\"");
    }
    if let Some(form) = &found.form {
        table.plain("");
        table.comment("It has a login form. Each person is asked once for their own password.");
        table.plain("[app.form_login]");
        table.key("page", form.page.as_str());
        table.key("user_field", form.fields.user.as_str());
        table.key("password_field", form.fields.password.as_str());
    }
}
