//! Sends someone who has no session to where they can log in.

use url::Url;

use super::form::Form;
use super::pages::{Chooser, Link, redirect};
use super::target::Target;
use super::{Answer, LOGIN_PATH, Sso, Visit, WHOAMI_PATH, source_of};
use crate::config::{Binding, LoginStyle};
use crate::identity::LOCAL;
use crate::refusal::Code;

impl Sso {
    /// `target` is where they were going, and `logins` are those that it takes.
    pub fn ask_to_log_in(&self, target: &str, logins: &[String]) -> Answer {
        match self.startable(logins).as_slice() {
            [] => Err(Code::LoginElsewhere.because(format!("none of {logins:?} has a login_url"))),
            [LOCAL] => redirect(&self.login_url(target, Some(LOCAL))),
            [partner] => self.send_to_partner(partner, target),
            several => {
                let link = |name: &&str| Link {
                    text: self.label(name).to_owned(),
                    url: self.login_url(target, Some(name)).into(),
                };
                self.pages.show(
                    "Choose where to log in",
                    &Chooser { choices: several.iter().map(link).collect() },
                )
            }
        }
    }

    /// `/_sso/login`, with an optional `target` and `partner`.
    pub(super) fn login_page(&self, form: &Form, visit: &Visit) -> Answer {
        let chosen = form.optional("partner")?;
        let partner = chosen.and_then(|name| self.config.partners.named(name));
        let target =
            Target::ours(&self.config, form.optional("target")?.unwrap_or(WHOAMI_PATH), partner)?;
        let logins = match (chosen, target.app) {
            (Some(name), _) => {
                visit.concerns(name);
                target.admits(name)?;
                vec![name.to_owned()]
            }
            (None, Some(app)) => app.login.names.clone(),
            (None, None) => {
                let partners =
                    self.config.partners.sources().map(|(partner, _)| partner.name.clone());
                std::iter::once(LOCAL.to_owned()).chain(partners).collect()
            }
        };
        match self.startable(&logins).as_slice() {
            [LOCAL] => self.password_form(&target, "", None),
            _ => self.ask_to_log_in(target.url.as_str(), &logins),
        }
    }

    pub(super) fn login_url(&self, target: &str, partner: Option<&str>) -> Url {
        let mut url = self.config.server.public_url.clone();
        url.set_path(LOGIN_PATH);
        url.query_pairs_mut()
            .extend_pairs(partner.map(|name| ("partner", name)))
            .append_pair("target", target);
        url
    }

    /// Those of `logins` that can be begun from here.
    fn startable<'a>(&self, logins: &'a [String]) -> Vec<&'a str> {
        let can_start = |name: &&str| match *name {
            LOCAL => self.config.login.is_some(),
            name => self.partner_login_url(name).is_some(),
        };
        logins.iter().map(String::as_str).filter(can_start).collect()
    }

    fn label<'a>(&self, name: &'a str) -> &'a str {
        if name == LOCAL { "An account on this site" } else { name }
    }

    fn partner_login_url(&self, name: &str) -> Option<&Url> {
        self.config.partners.named(name)?.source.as_ref()?.login_url.as_ref()
    }

    fn send_to_partner(&self, name: &str, target: &str) -> Answer {
        let (site, source) = (&self.config.site, source_of(self.partner(name)?)?);
        let mut url = source
            .login_url
            .clone()
            .ok_or_else(|| Code::LoginElsewhere.because("the partner has no login_url"))?;
        let shire =
            if source.binding == Binding::Artifact { &site.artifact_url } else { &site.post_url };
        let time = jiff::Timestamp::now().as_second().to_string();
        url.query_pairs_mut().extend_pairs(match source.login_style {
            LoginStyle::Shibboleth => vec![
                ("providerId", site.issuer.as_str()),
                ("shire", shire.as_str()),
                ("target", target),
                ("time", &time),
            ],
            // Only the artifact profile's parameter can be renamed.
            LoginStyle::Target if source.soap.is_none() => vec![("TARGET", target)],
            LoginStyle::Target => vec![(site.target_parameter.as_str(), target)],
        });
        redirect(&url)
    }
}
