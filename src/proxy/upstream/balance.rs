//! Chooses among an app's upstreams, and gets a request to one of them at most once.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hyper::body::Body as _;
use jiff::{SignedDuration, Timestamp};

use super::ajp::{AjpClient, Peer};
use super::dedicated::{Dedication, Lease};
use super::pool::Pool;
use crate::config::App;
use crate::net::{Body, Request, Response, explain};
use crate::proxy::rewrite::inward::InwardHeaders;
use crate::refusal::{Code, Refusal};
use crate::store::SessionFamily;

/// How long a connection may have been idle for a request that cannot be sent again. It is shorter
/// than any server's keep-alive time, so the connection is not being closed.
const IDLE_IF_UNREPEATABLE: Duration = Duration::from_millis(500);
/// How long an upstream that failed is tried last.
const EJECTION_TIME: SignedDuration = SignedDuration::from_secs(10);

pub struct Upstreams {
    pools: Vec<Arc<Pool>>,
    next: AtomicUsize,
}

/// What goes with a request.
pub struct Additions<'a> {
    /// Whole header lines.
    pub lines: &'a [u8],
    pub peer: Peer<'a>,
    pub inward: Option<InwardHeaders<'a>>,
    pub sharing: Sharing,
}

/// Which connections a request may use.
pub enum Sharing {
    Pooled,
    /// The client has logged a connection in before. If that has closed, any will do.
    Continued(Dedication),
    /// The request has the client's own NTLM or Negotiate credentials.
    ByClient(Dedication),
    /// It has a Kerberos token of ours, which may be sent only once.
    ByGateway(Dedication),
}

impl Sharing {
    fn dedication(&self) -> Option<&Dedication> {
        match self {
            Self::Pooled | Self::Continued(_) => None,
            Self::ByClient(dedication) | Self::ByGateway(dedication) => Some(dedication),
        }
    }

    fn take(&self, pools: &[Arc<Pool>]) -> Option<Lease> {
        let (dedication, limit) = match self {
            Self::Pooled => return None,
            Self::Continued(dedication) | Self::ByClient(dedication) => (dedication, Duration::MAX),
            Self::ByGateway(dedication) => (dedication, IDLE_IF_UNREPEATABLE),
        };
        Some(Lease { dedication: Some(dedication.clone()), ..dedication.take(pools, limit)? })
    }
}

pub struct UpstreamResponse {
    pub response: Response,
    /// To give back once the body has been read.
    pub connection: Option<Lease>,
}

/// Marks a stand-in request: this head goes out in place of its own.
#[derive(Clone)]
struct RetryHead(Vec<u8>);

/// Why a request got no answer, and the request itself if it is safe to send it again.
type Failure = (Refusal, Option<Box<Request>>);

impl Upstreams {
    pub fn new(app: &App, workers: usize) -> Self {
        let pools = app
            .upstreams
            .iter()
            .map(|endpoint| Arc::new(Pool::new(endpoint.clone(), app, workers)));
        Self { pools: pools.collect(), next: 0.into() }
    }

    pub fn close_idle(&self) {
        self.pools.iter().for_each(|pool| pool.close_idle());
    }

    /// A session always starts with the same upstream; other requests take turns.
    pub async fn send(
        &self,
        mut request: Box<Request>,
        additions: &Additions<'_>,
        family: Option<SessionFamily>,
        now: Timestamp,
    ) -> Result<UpstreamResponse, Refusal> {
        if let Some(held) = additions.sharing.take(&self.pools) {
            match Box::pin(send_on_held(held, request, additions)).await {
                Ok(answered) => return Ok(answered),
                Err((_, Some(unsent))) => request = unsent,
                Err((refusal, None)) => return Err(refusal),
            }
        }
        let first = match family {
            Some(SessionFamily([a, b, ..])) => usize::from(u16::from_be_bytes([a, b])),
            None => self.next.fetch_add(1, Ordering::Relaxed),
        };
        let count = self.pools.len();
        let in_turn =
            || self.pools.iter().cycle().skip(first.checked_rem(count).unwrap_or(0)).take(count);
        let ejected: Vec<_> = in_turn().filter(|pool| pool.is_ejected(now)).collect();
        let ready = in_turn().filter(|pool| !ejected.iter().any(|other| Arc::ptr_eq(pool, other)));
        let mut refusal = None;
        for pool in ready.chain(ejected.iter().copied()) {
            // A stand-in has its path and headers only as the bytes of an HTTP head.
            if pool.ajp.is_some() && request.extensions().get::<RetryHead>().is_some() {
                continue;
            }
            if let Some(inward) = &additions.inward {
                inward.map_for(&pool.endpoint, request.headers_mut());
            }
            let (why, unsent) = match send_to(pool, request, additions, count > 1).await {
                Ok(answered) => {
                    pool.health.set_up(true);
                    return Ok(answered);
                }
                Err(failure) => failure,
            };
            let is_down = unsent.is_some() || why.code == Code::AppTimeout;
            if is_down {
                pool.health.set_up(false);
            }
            if is_down && count > 1 {
                tracing::warn!(cause = why.cause, "an upstream failed, and is skipped for now");
                // Not from `now`, which is when the request began, perhaps minutes ago.
                pool.eject_until(Timestamp::now() + EJECTION_TIME);
            }
            let Some(unsent) = unsent else { return Err(why) };
            request = unsent;
            refusal = Some(why);
        }
        Err(refusal.unwrap_or_else(|| {
            Code::NotFound.because("this app has no upstream; it is for forward-auth")
        }))
    }
}

pub(super) async fn send_to(
    pool: &Arc<Pool>,
    mut request: Box<Request>,
    additions: &Additions<'_>,
    has_others: bool,
) -> Result<UpstreamResponse, Failure> {
    if let Some(ajp) = &pool.ajp {
        return Box::pin(send_by_ajp(ajp, pool, request, additions)).await;
    }
    let added = additions.lines;
    let dedication = additions.sharing.dedication();
    let lease =
        |connection| Lease { pool: Arc::clone(pool), connection, dedication: dedication.cloned() };
    let is_repeatable =
        request.method().is_safe() && request.body().is_end_stream() && dedication.is_none();
    let idle_limit = if is_repeatable { Duration::MAX } else { IDLE_IF_UNREPEATABLE };
    if dedication.is_none()
        && let Some(connection) = pool.reuse(idle_limit)
    {
        match send_on(lease(connection), request, added, is_repeatable).await {
            Err((_, Some(unsent))) => request = unsent,
            outcome => return outcome,
        }
    }
    match Box::pin(pool.connect()).await {
        Ok(connection) => {
            Box::pin(send_on(lease(connection), request, added, is_repeatable && has_others)).await
        }
        Err(error) => Err((refusal(pool, &error), Some(request))),
    }
}

async fn send_on_held(
    mut held: Lease,
    mut request: Box<Request>,
    additions: &Additions<'_>,
) -> Result<UpstreamResponse, Failure> {
    if !held.connection.ready().await {
        return Err((
            Code::AppUnreachable.because("the app has closed the connection"),
            Some(request),
        ));
    }
    if let Some(inward) = &additions.inward {
        inward.map_for(&held.pool.endpoint, request.headers_mut());
    }
    send_on(held, request, additions.lines, false).await
}

async fn send_by_ajp(
    ajp: &AjpClient,
    pool: &Pool,
    request: Box<Request>,
    additions: &Additions<'_>,
) -> Result<UpstreamResponse, Failure> {
    let connection = match ajp.connection(pool.open_stream()).await {
        Ok(connection) => connection,
        Err(error) => return Err((refusal(pool, &error), Some(request))),
    };
    let lines = [&pool.host_line, additions.lines].concat();
    match ajp.send(connection, *request, &lines, &additions.peer).await {
        Ok(response) => Ok(UpstreamResponse { response, connection: None }),
        Err(error) => Err((refusal(pool, &*error), None)),
    }
}

async fn send_on(
    mut lease: Lease,
    request: Box<Request>,
    added: &[u8],
    may_repeat: bool,
) -> Result<UpstreamResponse, Failure> {
    let Lease { pool, connection, .. } = &mut lease;
    let retry = request.extensions().get().map(|RetryHead(head)| head.as_slice());
    connection.pending_head.prepare(&pool.host_line, added, retry);
    let method = request.method().clone();
    match connection.send(*request).await {
        Ok(response) => {
            Ok(UpstreamResponse { response: response.map(Body::Incoming), connection: Some(lease) })
        }
        Err(mut failure) => {
            // An app that is slow, or answers nonsense, has had the request and would do so again.
            let may_repeat =
                may_repeat && !timed_out(failure.error()) && !failure.error().is_parse();
            let head = if may_repeat { connection.pending_head.last_head() } else { None };
            let stand_in = head.and_then(|head| {
                http::Request::builder()
                    .method(method)
                    .extension(RetryHead(head))
                    .body(Body::default())
                    .ok()
            });
            // hyper hands a request back if none of it was written.
            let unsent = failure.take_message().or(stand_in);
            Err((refusal(pool, failure.error()), unsent.map(Box::new)))
        }
    }
}

fn timed_out(error: &(dyn Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    causes.any(|cause| {
        cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::TimedOut)
    })
}

fn refusal(pool: &Pool, error: &(dyn Error + 'static)) -> Refusal {
    if let Some(ours) = std::iter::successors(Some(error), |&error| error.source())
        .find_map(|cause| cause.downcast_ref::<Refusal>())
    {
        return ours.clone();
    }
    let code = if timed_out(error) { Code::AppTimeout } else { Code::AppUnreachable };
    code.because(format!("upstream {}: {}", pool.endpoint, explain(error)))
}
