//! The least that a proxy on hyper can do, for the benchmark to compare samlgate with: it keeps the
//! case of headers, looks one cookie up and adds fixed headers.
//!
//! Usage: `bare-proxy LISTEN UPSTREAM COOKIE [NAME:VALUE]...`

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{CONNECTION, COOKIE};
use http::{HeaderName, HeaderValue, Request, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{LocalSet, spawn_local};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

struct Proxy {
    upstream: SocketAddr,
    headers_by_cookie: HashMap<HeaderValue, Vec<(HeaderName, HeaderValue)>>,
    idle: RefCell<Vec<SendRequest<Incoming>>>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = std::env::args().collect();
    let [_, listen, upstream, cookie, lines @ ..] = arguments.as_slice() else {
        return Err("usage: bare-proxy LISTEN UPSTREAM COOKIE [NAME:VALUE]...".into());
    };
    let mut headers = Vec::new();
    for line in lines {
        let (name, value) = line.split_once(':').ok_or("a header has no colon")?;
        headers.push((name.parse()?, value.parse()?));
    }
    let proxy = Proxy {
        upstream: upstream.parse()?,
        headers_by_cookie: HashMap::from([(cookie.parse()?, headers)]),
        idle: RefCell::default(),
    };
    LocalSet::new().run_until(serve(TcpListener::bind(listen).await?, Rc::new(proxy))).await
}

async fn serve(listener: TcpListener, proxy: Rc<Proxy>) -> Result<(), BoxError> {
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let proxy = Rc::clone(&proxy);
        let service = service_fn(move |request| forward(Rc::clone(&proxy), request));
        spawn_local(
            hyper::server::conn::http1::Builder::new()
                .preserve_header_case(true)
                .serve_connection(TokioIo::new(stream), service),
        );
    }
}

async fn forward(
    proxy: Rc<Proxy>,
    mut request: Request<Incoming>,
) -> Result<Response<Answer>, BoxError> {
    let cookie = request.headers_mut().remove(COOKIE).ok_or("there is no cookie")?;
    let added = proxy.headers_by_cookie.get(&cookie).ok_or("the cookie is unknown")?;
    request.headers_mut().extend(added.iter().cloned());

    let kept = std::iter::from_fn(|| proxy.idle.borrow_mut().pop()).find(|kept| !kept.is_closed());
    let mut sender = match kept {
        Some(sender) => sender,
        None => connect(proxy.upstream).await?,
    };
    sender.ready().await?;
    let mut response = sender.send_request(request).await?;
    response.headers_mut().remove(CONNECTION);
    Ok(response.map(|body| Answer { body, sender: Some(sender), proxy }))
}

async fn connect(upstream: SocketAddr) -> Result<SendRequest<Incoming>, BoxError> {
    let stream = TcpStream::connect(upstream).await?;
    stream.set_nodelay(true)?;
    let (sender, connection) = hyper::client::conn::http1::Builder::new()
        .preserve_header_case(true)
        .handshake(TokioIo::new(stream))
        .await?;
    spawn_local(connection);
    Ok(sender)
}

/// It gives the connection back once it has been read.
struct Answer {
    body: Incoming,
    sender: Option<SendRequest<Incoming>>,
    proxy: Rc<Proxy>,
}

impl Body for Answer {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        if self.body.is_end_stream() {
            self.proxy.idle.borrow_mut().extend(self.sender.take());
        }
    }
}
