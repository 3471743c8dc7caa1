//! Remembers where a browser logs in, so that the chooser asks only once.

use jiff::SignedDuration;

use crate::sso::Services;
use crate::web::context::RequestContext;

pub const CHOICE: &str = ".choice";

/// A choice is kept for long only once it has led to a login, so that a wrong click is no trap.
pub const CHOICE_ON_TRIAL: SignedDuration = SignedDuration::from_secs(60);

pub const CHOICE_PROVEN: SignedDuration = SignedDuration::from_hours(180 * 24);

pub fn remember_choice(services: &Services, partner: &str, context: &RequestContext) {
    if services.config.partners.sources().count() + usize::from(services.config.login.is_some()) > 1
    {
        context.set_cookie(CHOICE, partner, Some(CHOICE_PROVEN));
    }
}
