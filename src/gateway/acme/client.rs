//! Lets instant-acme call the CA as we call any partner.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};

use crate::config::{Acme, Server};
use crate::net::{BoxError, ClientTls, Endpoint, OutboundProxy, Request, full};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct CaClient {
    tls: ClientTls,
    proxy: Option<Arc<OutboundProxy>>,
}

impl CaClient {
    pub fn new(acme: &Acme, server: &Server) -> Self {
        Self { tls: acme.tls.clone(), proxy: server.outbound_proxy.clone() }
    }

    async fn call(
        self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Result<BytesResponse, BoxError> {
        let (mut head, body) = request.into_parts();
        let url = std::mem::take(&mut head.uri).to_string();
        let endpoint = Endpoint::new(url.parse()?, &self.tls)?.through(self.proxy.as_ref());
        let request = Request::from_parts(head, full(body.collect().await?.to_bytes()));
        let answer = endpoint.call(request, TIMEOUT, MAX_ANSWER_BYTES).await;
        let (parts, body) = answer.map_err(|error| format!("{url}: {error}"))?.into_parts();
        Ok(BytesResponse { parts, body: Box::new(body) })
    }
}

impl HttpClient for CaClient {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let call = self.clone().call(request);
        Box::pin(async { call.await.map_err(instant_acme::Error::Other) })
    }
}
