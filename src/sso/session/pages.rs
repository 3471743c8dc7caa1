//! The pages that a logout ends on.

use url::Url;

use crate::sso::Services;
use crate::web::Answer;
use crate::web::pages::{Link, Notice, redirect};

/// `is_done` is `None` if the provider was not asked.
pub fn about_provider(is_done: Option<bool>) -> &'static str {
    match is_done {
        Some(true) => "You are logged out here, and at your login provider.",
        Some(false) => {
            "Your login provider could not log you out everywhere. Close the browser to be sure."
        }
        None => {
            "Your login provider may still remember you. On a shared computer, close the \
             browser too."
        }
    }
}

pub fn logged_out_page(services: &Services) -> Answer {
    logged_out_page_saying(services, about_provider(None))
}

pub fn logged_out_page_saying(services: &Services, text: &str) -> Answer {
    services.pages.show(
        "You are logged out",
        &Notice { text, link: Some(Link::log_in_again(&services.config)) },
    )
}

pub fn after_logout(services: &Services, target: Option<&str>, is_done_at_partner: bool) -> Answer {
    match target.and_then(|target| Url::parse(target).ok()) {
        Some(target) if is_done_at_partner => redirect(&target),
        _ => logged_out_page_saying(services, about_provider(Some(is_done_at_partner))),
    }
}
