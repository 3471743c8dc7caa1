//! The one body type that flows through the gateway.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::body::{Body as _, Frame, Incoming, SizeHint};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A frame costs as much as hundreds of bytes do, and the sender chooses how many there are.
const FRAMES_OF_ANY_SIZE: usize = 16 * 1024;
const MIN_AVERAGE_FRAME_BYTES: usize = 256;

pub enum Body {
    /// In memory. Empty once it has been sent.
    Full(Bytes),
    Incoming(Incoming),
    Stream(BoxBody<Bytes, BoxError>),
}

pub fn full(content: impl Into<Bytes>) -> Body {
    Body::Full(content.into())
}

impl Default for Body {
    fn default() -> Self {
        Self::Full(Bytes::new())
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Full(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Full(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Incoming(body) => Pin::new(body).poll_frame(context).map_err(Into::into),
            Self::Stream(body) => Pin::new(body).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Full(bytes) => bytes.is_empty(),
            Self::Incoming(body) => body.is_end_stream(),
            Self::Stream(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Full(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Incoming(body) => body.size_hint(),
            Self::Stream(body) => body.size_hint(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the body did not arrive within {READ_TIMEOUT:?}")]
    Slow,
    #[error("the body broke off: {0}")]
    Broken(String),
}

/// Reads a whole body, within a limit on size and one on time.
pub async fn read_body(body: Body, limit: usize) -> Result<Bytes, BodyError> {
    tokio::time::timeout(READ_TIMEOUT, collect(body, limit)).await.map_err(|_| BodyError::Slow)?
}

pub async fn collect(mut body: Body, limit: usize) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let mut bytes = Vec::with_capacity(body.size_hint().lower() as usize);
    let mut frames = 0;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| BodyError::Broken(super::explain(&*error)))?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > limit {
            return Err(BodyError::TooLarge(limit));
        }
        bytes.extend_from_slice(&data);
        frames += 1;
        if frames > FRAMES_OF_ANY_SIZE + bytes.len() / MIN_AVERAGE_FRAME_BYTES {
            return Err(BodyError::Broken(format!("it came in {frames} tiny pieces")));
        }
    }
    Ok(bytes.into())
}
