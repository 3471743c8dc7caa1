//! What an operator who has just logged in for the first time should know, with the lines to write.

use toml::Value;

use crate::config::{App, Config};
use crate::identity::Identity;
use crate::store::SessionData;
use crate::web::pages::Advice;

/// Attributes that commonly hold a user name, the likeliest first.
const USER_NAMES: [&str; 7] = [
    "uid",
    "sAMAccountName",
    "preferred_username",
    "eduPersonPrincipalName",
    "upn",
    "username",
    "mail",
];

pub fn advice_for(config: &Config, data: &SessionData) -> Vec<Advice> {
    let identity = &data.identity;
    let Some(source) =
        config.partners.named(identity.partner()).and_then(|partner| partner.source.as_ref())
    else {
        return Vec::new();
    };
    let mut all = Vec::new();
    all.extend(about_the_account(data).filter(|_| source.has_default_account));
    if !source.admits_only_some() {
        let open = config
            .apps
            .iter()
            .filter(|app| app.login.allows(identity.partner()) && !app.rules.have_conditions());
        all.extend(open.take(1).map(|app| about_access(app, identity)));
    }
    all
}

fn about_the_account(data: &SessionData) -> Option<Advice> {
    let claims = data.identity.claims();
    let is_transient = data.idp_session.as_ref().is_some_and(|(subject, _)| subject.is_transient());
    let named =
        || USER_NAMES.into_iter().filter_map(|name| Some((name, claims.attributes.get(name)?)));
    if named().any(|(_, values)| values.contains(&claims.subject)) {
        return None;
    }
    let attribute = named().map(|(name, _)| name).next().or(is_transient.then_some("NAME"))?;
    let what = if is_transient {
        "a transient name, which changes at every login"
    } else {
        "the provider's own ID"
    };
    Some(Advice {
        text: format!(
            "Apps are told {what}. To give them an attribute that people cannot choose, write \
             this in [partner.source], reload the gateway and log in again:"
        ),
        lines: format!(
            "account = \"{{attr.{attribute}}}\"{}",
            if is_transient { "" } else { "\npin_account = true" }
        ),
    })
}

fn about_access(app: &App, identity: &Identity) -> Advice {
    let group = identity.claims().attributes.get("groups").and_then(|groups| groups.first());
    let (fact, value) =
        group.map_or(("account", identity.account()), |group| ("\"attr.groups\"", group));
    Advice {
        text: format!(
            "Everyone who can log in at this provider may use the app \"{}\". To admit only \
             some, write this after its table:",
            app.name
        ),
        lines: format!(
            "[[app.rule]]\npath = {}\nrequire = {{ {fact} = [{}] }}",
            Value::from(app.url.path()),
            Value::from(value)
        ),
    }
}
