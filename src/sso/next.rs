//! What a handler wants done next. Only `sso::serve` acts on it, so no handler calls upwards.

use super::propagation::back_channel::SitesLeft;
use super::propagation::front_channel::LogoutAnswer;
use crate::net::Response;

pub enum Next {
    Respond(Response),
    LogIn(LoginRequest),
    /// Our session has ended at a site's request. The other sites and the provider come next.
    LogOut(SitesLeft, LogoutAnswer),
}

pub struct LoginRequest {
    /// Where the browser comes back to. The rule or the `renew` there says how recent and how
    /// strong the login must be, so the chooser's links need carry nothing else.
    pub return_to: String,
    /// The names of those whose login will do.
    pub providers: Vec<String>,
}
