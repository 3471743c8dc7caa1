//! Listeners, TLS and outbound connections. Knows nothing of logins.

mod body;
mod connect;
mod resolve;
mod workers;

mod outbound_proxy;
mod tls;

mod limit;

mod idle;

mod client;
mod server;

pub use body::{Body, BodyError, BoxError, full, read_body};
pub use client::{CallError, Endpoint, Stream};
pub use connect::{connect, is_loopback};
pub use idle::IdleTimeoutStream;
pub use limit::{ConnectionLimiter, ListenerSettings};
pub use outbound_proxy::OutboundProxy;
pub use resolve::Resolver;
pub use server::listener::{Connection, Handler, Listener};
pub use tls::accept::ChallengeLookup;
pub use tls::config::{
    ClientTls, KeyPair, ServerCertificate, ServerTrust, back_channel_config, forget_system_roots,
    server_config,
};
pub use tls::pinning::SpkiPin;
pub use workers::{Workers, current_worker};

pub type Request = http::Request<Body>;
pub type Response = http::Response<Body>;

/// An error and all its sources, since hyper's outermost message alone says little.
pub fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let mut messages: Vec<_> = chain.map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}
