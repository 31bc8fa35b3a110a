//! Conditions and ranges, applied to anything that is made from a stored file.

use std::time::Duration;

use actix_web::body::SizedStream;
use actix_web::http::StatusCode;
use actix_web::http::header::{ACCEPT_RANGES, CONTENT_RANGE, CONTENT_SECURITY_POLICY, ETAG, LAST_MODIFIED};
use actix_web::{HttpResponse, HttpResponseBuilder};
use bytes::Bytes;
use cadmus_media::Part;
use cadmus_protocol::Result;
use futures_util::{Stream, stream};

use super::proxied::never_silent;
use crate::body::{Body, length, slice};
use crate::exchange::Exchange;
use crate::http::conditions::{Validators, Verdict};
use crate::http::failure::{Failure, Outcome};
use crate::http::range::{Selection, content_range};

/// A browser shows audio and video in a page of its own making, which a sandbox would cut off from the file.
pub(super) const PLAYER_PAGE: &str =
    "default-src 'none'; media-src 'self'; style-src 'unsafe-inline'; frame-ancestors 'none'";

/// The header that gives the seconds until an admitted stream starts.
pub(super) fn starts_in(wait: Duration) -> (&'static str, String) {
    ("cadmus-starts-in", format!("{:.1}", wait.as_secs_f64()))
}

/// How a request is to be answered.
pub(super) enum Answer {
    /// With no body.
    Done(HttpResponse),
    /// With this head, and then these parts.
    Send(Head, Vec<Part>),
}

pub(super) struct Head {
    builder: HttpResponseBuilder,
    size: u64,
    is_proxied: bool,
}

impl Head {
    /// Tells the viewer when the stream that `body` is on starts.
    pub(super) fn tell_start_of(&mut self, body: &Body) {
        if let Some(wait) = body.starts_in() {
            self.builder.insert_header(starts_in(wait));
        }
    }

    pub(super) fn with_start_of(mut self, body: Body) -> HttpResponse {
        self.tell_start_of(&body);
        self.with(body.into_stream())
    }

    pub(super) fn with(mut self, body: impl Stream<Item = Result<Bytes>> + 'static) -> HttpResponse {
        match self.is_proxied {
            true => self.builder.body(SizedStream::new(self.size, never_silent(body))),
            false => self.builder.body(SizedStream::new(self.size, body)),
        }
    }
}

/// Works out what a GET or a HEAD wants of the representation that `parts` make.
pub(super) fn select(
    exchange: &Exchange,
    validators: &Validators,
    content_type: &str,
    parts: Vec<Part>,
) -> Outcome<Answer> {
    let mut builder = HttpResponse::Ok();
    builder.insert_header((ETAG, validators.tag.as_str()));
    if content_type.starts_with("video/") || content_type.starts_with("audio/") {
        builder.insert_header((CONTENT_SECURITY_POLICY, PLAYER_PAGE));
    }
    match validators.judge_read(exchange.headers()) {
        Verdict::Proceed => {}
        Verdict::Unchanged => return Ok(Answer::Done(builder.status(StatusCode::NOT_MODIFIED).finish())),
        Verdict::Failed => return Err(Failure::precondition()),
    }
    builder.insert_header((LAST_MODIFIED, validators.modified)).insert_header((ACCEPT_RANGES, "bytes"));
    builder.content_type(content_type);
    let size = length(&parts);
    if exchange.is_head() {
        return Ok(Answer::Done(
            Head { builder, size, is_proxied: exchange.is_proxied() }.with(stream::empty()),
        ));
    }
    let parts = match Selection::of(validators.range(exchange.headers()), size) {
        Selection::Whole => parts,
        Selection::One(range) => {
            builder.status(StatusCode::PARTIAL_CONTENT);
            builder.insert_header((CONTENT_RANGE, content_range(&range, size)));
            slice(&parts, &range)
        }
        Selection::Several(ranges) => {
            let boundary = format!("{:016x}", exchange.state.client.runtime().random());
            builder.status(StatusCode::PARTIAL_CONTENT);
            builder.content_type(format!("multipart/byteranges; boundary={boundary}"));
            let text = |text: String| Part::Literal(text.into());
            let mut multipart = Vec::new();
            for range in &ranges {
                let place = content_range(range, size);
                let fields = format!("Content-Type: {content_type}\r\nContent-Range: {place}\r\n");
                multipart.push(text(format!("\r\n--{boundary}\r\n{fields}\r\n")));
                multipart.extend(slice(&parts, range));
            }
            multipart.push(text(format!("\r\n--{boundary}--\r\n")));
            multipart
        }
        Selection::Unsatisfiable => {
            let reason = format!("the range is malformed or lies past the end, which is at byte {size}");
            let failure = Failure::new(StatusCode::RANGE_NOT_SATISFIABLE, reason);
            return Err(failure.with(CONTENT_RANGE, format!("bytes */{size}")));
        }
    };
    Ok(Answer::Send(Head { builder, size: length(&parts), is_proxied: exchange.is_proxied() }, parts))
}
