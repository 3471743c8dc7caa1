//! Who may reach which path.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use super::{Field, Identity, NormalizedPath};
use crate::refusal::{Code, Refusal};

pub struct Rule {
    pub path: NormalizedPath,
    /// Upper-case names. Empty means all.
    pub methods: Vec<String>,
    pub public: bool,
    pub conditions: Vec<Condition>,
    /// How long ago the person may have authenticated.
    pub max_age: Option<SignedDuration>,
}

/// Holds when any value of the field is one of those listed.
pub struct Condition {
    pub name: String,
    pub field: Field,
    pub any_of: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict<'a> {
    Allow,
    NeedsLogin,
    /// The person is known, but authenticated too long ago or by too weak a method.
    NeedsFreshLogin,
    Deny {
        unmet: &'a str,
    },
}

impl std::fmt::Display for Verdict<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Allow => write!(formatter, "is allowed"),
            Self::NeedsLogin => write!(formatter, "needs a login"),
            Self::NeedsFreshLogin => write!(formatter, "needs a fresh login"),
            Self::Deny { unmet } => write!(formatter, "needs another {unmet}"),
        }
    }
}

/// One app's rules. Where none matches, any login will do.
pub struct Rules {
    longest_first: Vec<Rule>,
    listed_methods: BTreeSet<String>,
}

impl Rules {
    pub fn new(mut rules: Vec<Rule>) -> Self {
        rules.sort_by_key(|rule| (Reverse(rule.path.stem().len()), rule.methods.is_empty()));
        let listed_methods = rules.iter().flat_map(|rule| rule.methods.clone()).collect();
        Self { longest_first: rules, listed_methods }
    }

    /// Refuses unless every normalisation of the path, with every method, gets the same verdict.
    pub fn verdict<'m>(
        &self,
        paths: &[NormalizedPath],
        methods: impl IntoIterator<Item = &'m str>,
        identity: Option<&Identity>,
        now: Timestamp,
    ) -> Result<Verdict<'_>, Refusal> {
        let mut verdicts = methods.into_iter().flat_map(|method| {
            paths.iter().map(move |path| self.authorize(path, method, identity, now))
        });
        let first = verdicts.next().unwrap_or(Verdict::NeedsLogin);
        match verdicts.find(|other| std::mem::discriminant(other) != std::mem::discriminant(&first))
        {
            None => Ok(first),
            Some(other) => Err(Code::AmbiguousPath.because(format!(
                "the request {first}, but {other} if the app reads the path or method another way"
            ))),
        }
    }

    /// The verdict for a request that could be for any path at or below `folder`: the first that
    /// is not `Allow`, if there is one.
    pub fn verdict_below<'m>(
        &self,
        folder: &NormalizedPath,
        methods: impl Iterator<Item = &'m str> + Clone,
        identity: Option<&Identity>,
        now: Timestamp,
    ) -> Verdict<'_> {
        let at_folder = methods.clone().map(|method| self.authorize(folder, method, identity, now));
        let below = self
            .longest_first
            .iter()
            .filter(|rule| {
                folder.contains(&rule.path) && methods.clone().any(|method| rule.covers(method))
            })
            .map(|rule| rule.authorize(identity, now));
        at_folder.chain(below).find(|verdict| *verdict != Verdict::Allow).unwrap_or(Verdict::Allow)
    }

    pub fn have_conditions(&self) -> bool {
        self.longest_first.iter().any(|rule| !rule.conditions.is_empty())
    }

    pub fn listed_methods(&self) -> impl Iterator<Item = &str> {
        self.listed_methods.iter().map(String::as_str)
    }

    pub fn rule_for(&self, path: &NormalizedPath, method: &str) -> Option<&Rule> {
        self.longest_first.iter().find(|rule| rule.covers(method) && path.is_within(&rule.path))
    }

    fn authorize(
        &self,
        path: &NormalizedPath,
        method: &str,
        identity: Option<&Identity>,
        now: Timestamp,
    ) -> Verdict<'_> {
        match (self.rule_for(path, method), identity) {
            (Some(rule), _) => rule.authorize(identity, now),
            (None, Some(_)) => Verdict::Allow,
            (None, None) => Verdict::NeedsLogin,
        }
    }
}

impl Rule {
    /// A rule on GET covers HEAD, which runs the same code in most apps.
    pub fn covers(&self, method: &str) -> bool {
        let listed =
            |method: &str| self.methods.iter().any(|ours| ours.eq_ignore_ascii_case(method));
        self.methods.is_empty()
            || listed(method)
            || (method.eq_ignore_ascii_case("HEAD") && listed("GET"))
    }

    fn authorize(&self, identity: Option<&Identity>, now: Timestamp) -> Verdict<'_> {
        if self.public {
            return Verdict::Allow;
        }
        let Some(identity) = identity else { return Verdict::NeedsLogin };
        let claims = identity.claims();
        let mut needs_step_up = false;
        for unmet in self.conditions.iter().filter(|condition| !condition.holds(identity)) {
            if unmet.field != Field::AuthMethod || !claims.can_step_up {
                return Verdict::Deny { unmet: &unmet.name };
            }
            needs_step_up = true;
        }
        let is_too_old =
            self.max_age.is_some_and(|limit| now.duration_since(claims.auth_time) > limit);
        if needs_step_up || is_too_old { Verdict::NeedsFreshLogin } else { Verdict::Allow }
    }
}

impl Condition {
    fn holds(&self, identity: &Identity) -> bool {
        let is_wanted =
            |value: &str| !value.is_empty() && self.any_of.iter().any(|wanted| wanted == value);
        match &self.field {
            // Without a copy, since this runs for each request and a list may be long.
            Field::Attribute(name) => identity
                .claims()
                .attributes
                .get(name)
                .is_some_and(|values| values.iter().any(|value| is_wanted(value))),
            field => field.values(identity).iter().any(|value| is_wanted(value)),
        }
    }
}

/// What a login request asks of the partner.
#[derive(Default)]
pub struct AuthnRequirements {
    /// If there is one, the person is asked to authenticate anew.
    pub max_age: Option<SignedDuration>,
    /// Any one of these authentication methods.
    pub methods: Vec<String>,
    /// The provider must answer without showing the person anything.
    pub is_passive: bool,
}

impl AuthnRequirements {
    pub fn wants_fresh_login(&self) -> bool {
        self.max_age.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_fresh_up_to_max_age() {
        let rules = Rules::new(vec![Rule {
            path: NormalizedPath::literal("/pay"),
            methods: Vec::new(),
            public: false,
            conditions: Vec::new(),
            max_age: Some(SignedDuration::from_secs(60)),
        }]);
        let alice = Identity::example("alice", &[]);
        let at = |second| {
            rules.authorize(
                &NormalizedPath::literal("/pay/1"),
                "GET",
                Some(&alice),
                Timestamp::from_second(second).unwrap(),
            )
        };
        assert_eq!(at(60), Verdict::Allow);
        assert_eq!(at(61), Verdict::NeedsFreshLogin);
    }
}
