//! A response body on its way through a rewriter, unpacked and packed again if it is in gzip.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::Frame;

use super::gzip::Gzip;
use super::html::PageRewriter;
use super::text::{Syntax, TextRewriter};
use super::url_map::UrlMap;
use crate::net::{Body, BoxError};

/// How much is rewritten before other requests get a turn.
const STEP_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ContentKind {
    Html,
    Text(Syntax),
}

pub enum Rewriter {
    Html(Box<PageRewriter>),
    Text(TextRewriter),
}

impl Rewriter {
    pub fn new(kind: ContentKind, map: &Arc<UrlMap>) -> Self {
        match kind {
            ContentKind::Html => Self::Html(Box::new(PageRewriter::new(map))),
            ContentKind::Text(syntax) => Self::Text(TextRewriter::new(syntax, map)),
        }
    }

    pub fn write(&mut self, piece: &[u8], is_last: bool) -> Result<Vec<u8>, BoxError> {
        let mut out = Vec::with_capacity(piece.len() + piece.len() / 8);
        match self {
            Self::Html(page) => page.write(piece, is_last, &mut out)?,
            Self::Text(text) => text.write(piece, is_last, &mut out),
        }
        Ok(out)
    }
}

pub struct RewrittenBody {
    /// `None` once all has been passed on.
    body: Option<Body>,
    /// What is left of the last frame.
    unread: Bytes,
    /// Never locked. It is here because a body must be `Sync`, and the HTML parser is not.
    rewriter: Mutex<Rewriter>,
    gzip: Option<Box<Gzip>>,
    must_yield: bool,
}

impl RewrittenBody {
    pub fn new(body: Body, rewriter: Rewriter, is_gzip: bool) -> Self {
        let gzip = is_gzip.then(|| Box::new(Gzip::new()));
        Self {
            body: Some(body),
            unread: Bytes::new(),
            rewriter: Mutex::new(rewriter),
            gzip,
            must_yield: false,
        }
    }

    fn step(&mut self, is_last: bool) -> Result<Vec<u8>, BoxError> {
        let rewriter = self.rewriter.get_mut().unwrap_or_else(PoisonError::into_inner);
        let Some(gzip) = &mut self.gzip else {
            return rewriter
                .write(&self.unread.split_to(self.unread.len().min(STEP_BYTES)), is_last);
        };
        let unpacked = gzip.unpack(&mut self.unread, STEP_BYTES).inspect_err(|error| {
            tracing::warn!(
                cause = error.to_string(),
                "an app's gzip is damaged, so its answer was cut off"
            );
        })?;
        Ok(gzip.pack(&rewriter.write(&unpacked, is_last)?, is_last)?)
    }
}

impl hyper::body::Body for RewrittenBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = &mut *self;
        while let Some(body) = &mut this.body {
            if std::mem::take(&mut this.must_yield) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            if this.unread.is_empty() {
                match ready!(Pin::new(body).poll_frame(context)) {
                    // Trailers are dropped, since they may hold a digest.
                    Some(frame) => this.unread = frame?.into_data().unwrap_or_default(),
                    None => this.body = None,
                }
            }
            let rewritten = this.step(this.body.is_none())?;
            this.must_yield = !this.unread.is_empty();
            if !rewritten.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(rewritten.into()))));
            }
        }
        Poll::Ready(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCRIPT: ContentKind = ContentKind::Text(Syntax::Script);

    /// `@` marks where the prefix must appear, and `ORIGIN` the app's origin, which becomes ours.
    const CASES: &[(ContentKind, &str)] = &[
        (
            ContentKind::Html,
            r#"<base href="@/"><a href="@/wiki/x?a=1&amp;b=2">/text</a><a href=rel>"#,
        ),
        (
            ContentKind::Html,
            r#"<form action="ORIGIN@/save"><input value="http://app:8080/x"></form>"#,
        ),
        (
            ContentKind::Html,
            r#"<a href="/_sso/logout"><a href="//other/x"><a href="http://app:80801/">"#,
        ),
        (ContentKind::Html, r#"<img srcset="@/a,b.png 1x,@/c.png 2x, d.png, @/e.png">"#),
        (
            ContentKind::Html,
            r#"<meta http-equiv="Refresh" content="0; url=@/x"><meta content="a=/x">"#,
        ),
        (
            ContentKind::Html,
            r#"<p style="background:url(&quot;@/x&quot;)" onclick="go('ORIGIN@/')">"#,
        ),
        (ContentKind::Html, "<style>a{b:url(@/x)}</style><script>a<b&&c('/x', 'ORIGIN@')</script>"),
        (ContentKind::Html, "<textarea><a href=/x></textarea><!-- <a href=/x> --><script>'é"),
        (
            ContentKind::Text(Syntax::Css),
            r#"@import '@/a'; b { c: URL( "ORIGIN@/d" ), url(e), url(data:/x) }"#,
        ),
        (
            SCRIPT,
            r#"f("ORIGIN@/a", "/b", "http://app:8080.evil/", "http://other/?u=http://app:8080/") // c"#,
        ),
        (SCRIPT, r#"{"html":"<a href=\"ORIGIN@\">"}"#),
        (
            ContentKind::Text(Syntax::WebDav),
            "<D:href>@/a,b</D:href><href xmlns='DAV:'>\n ORIGIN@/</href><x>/c</x>",
        ),
    ];

    fn rewritten(kind: ContentKind, pieces: &[&[u8]]) -> Vec<u8> {
        let mut rewriter = Rewriter::new(kind, &Arc::new(UrlMap::example()));
        let mut out: Vec<_> =
            pieces.iter().flat_map(|piece| rewriter.write(piece, false).unwrap()).collect();
        out.extend(rewriter.write(b"", true).unwrap());
        out
    }

    #[test]
    fn links_are_rewritten_wherever_the_stream_is_cut() {
        for (kind, case) in CASES {
            let fill = |prefix, origin| {
                case.replace('@', prefix)
                    .replace(&format!("{prefix}import"), "@import")
                    .replace("ORIGIN", origin)
            };
            let sent = fill("\0", "http://app:8080").replace('\0', "");
            let expected = fill("/wiki", "https://sso.test");
            for cut in 0..sent.len() {
                let pieces = <[_; 2]>::from(sent.as_bytes().split_at(cut));
                assert_eq!(
                    String::from_utf8(rewritten(*kind, &pieces)).unwrap(),
                    expected,
                    "{cut}"
                );
            }
        }
    }

    #[test]
    fn escaped_and_other_spellings_are_rewritten() {
        for (kind, sent, expected) in [
            (SCRIPT, r#""http:\/\/app:8080\/a""#, r#""https:\/\/sso.test\/wiki\/a""#),
            (
                SCRIPT,
                "'ws://app:8080/s' + '//APP:8080/'",
                "'wss://sso.test/wiki/s' + 'https://sso.test/wiki/'",
            ),
            (ContentKind::Html, "<a HREF=' &#x2F;x'>", r#"<a HREF="/wiki/x">"#),
            (
                ContentKind::Html,
                "<link href=a integrity=x><link href=//cdn/a integrity=x>",
                "<link href=a><link href=//cdn/a integrity=x>",
            ),
        ] {
            assert_eq!(String::from_utf8(rewritten(kind, &[sent.as_bytes()])).unwrap(), expected);
        }
    }

    #[test]
    fn every_other_byte_stays_and_a_huge_tag_does_not_end_the_rewriting() {
        let high: Vec<u8> = (0x80..=0xFF).cycle().take(3000).collect();
        let image = vec![b'A'; 3 << 20];
        let page = |prefix: &[u8]| {
            let link = [b"<a href=\"", prefix, b"/", &high, b"\">"].concat();
            [
                b"\xEF\xBB\xBF",
                &link[..],
                b"<script>\xEF\xBB\xBF",
                &high,
                b"</script><img src=\"data:,",
                &image,
                b"\">",
                &link,
            ]
            .concat()
        };
        let sent = page(b"");
        assert!(
            rewritten(ContentKind::Html, &sent.chunks(1501).collect::<Vec<_>>()) == page(b"/wiki")
        );
    }
}
