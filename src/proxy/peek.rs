//! Looks at the start of a page before it is passed on.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Body as _, Frame};

use super::rewrite::gzip::Gzip;
use crate::net::{Body, BoxError, Response, full};
use crate::web::fetch;

const MAX_BYTES: usize = 256 * 1024;
/// A page that is written slowly is not held up for longer.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The start of the HTML, unpacked, or nothing if it is no page. The answer stays as it was.
pub async fn peek_html(response: &mut Response) -> Bytes {
    let content_type = response.headers().get(CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
    if !content_type.windows(4).any(|word| word.eq_ignore_ascii_case(b"html"))
        || response.body().is_end_stream()
    {
        return Bytes::new();
    }
    let mut body = std::mem::take(response.body_mut());
    let mut start = Vec::new();
    let reading = async {
        while start.len() < MAX_BYTES && !body.is_end_stream() {
            match body.frame().await {
                Some(frame) => start.extend_from_slice(&frame?.into_data().unwrap_or_default()),
                None => body = Body::default(),
            }
        }
        Ok(())
    };
    let failure =
        tokio::time::timeout(MAX_WAIT, reading).await.ok().and_then(Result::<(), BoxError>::err);
    let mut start = Bytes::from(start);
    *response.body_mut() = if failure.is_none() && body.is_end_stream() {
        full(start.clone())
    } else {
        let read =
            stream::iter([Ok(Frame::data(start.clone()))].into_iter().chain(failure.map(Err)));
        Body::Stream(BodyExt::boxed(StreamBody::new(read.chain(BodyStream::new(body)))))
    };
    if fetch::text(response.headers(), CONTENT_ENCODING).ends_with("gzip") {
        return Gzip::unpack_start(&mut start, MAX_BYTES).unwrap_or_default().into();
    }
    start
}
