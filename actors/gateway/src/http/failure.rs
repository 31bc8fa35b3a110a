//! A request that cannot be met, as a status and one line of text.

use std::fmt::Display;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::error::BlockingError;
use actix_web::http::StatusCode;
use actix_web::http::header::{CACHE_CONTROL, HeaderName, RETRY_AFTER};
use cadmus_protocol::{Error, NodeId, Resource};

/// The wait suggested when a part of the cluster is out of reach.
const OUTAGE_RETRY: Duration = Duration::from_secs(2);
/// The wait suggested when a shared link or the queue is full.
const FULL_RETRY: Duration = Duration::from_secs(5);
/// The wait suggested for a title that does not fit even on an idle node.
const HOPELESS_RETRY: Duration = Duration::from_secs(3600);

pub(crate) type Outcome<T = HttpResponse> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) status: StatusCode,
    pub(crate) reason: String,
    /// What admission lacked, and where.
    pub(crate) scarce: Option<(NodeId, Resource)>,
    /// What only the log is told, such as a path on the server.
    detail: Option<String>,
    header: Option<(HeaderName, String)>,
}

impl Failure {
    pub(crate) fn new(status: StatusCode, reason: impl Display) -> Self {
        Self { status, reason: reason.to_string(), scarce: None, detail: None, header: None }
    }

    pub(crate) fn bad_request(reason: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(crate) fn unavailable(reason: impl Display) -> Self {
        Self::retry_after(reason, OUTAGE_RETRY)
    }

    pub(crate) fn precondition() -> Self {
        Self::new(StatusCode::PRECONDITION_FAILED, "the file is not in the state that the request requires")
    }

    pub(crate) fn with(self, name: HeaderName, value: impl Display) -> Self {
        Self { header: Some((name, value.to_string())), ..self }
    }

    /// A fault of the server's own, whose `cause` is for its operator alone.
    pub(crate) fn internal(cause: impl Display) -> Self {
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the gateway cannot use one of its own files; its log says why",
        )
        .because(cause)
    }

    /// Adds a cause that is logged and not sent.
    pub(crate) fn because(self, cause: impl Display) -> Self {
        Self { detail: Some(cause.to_string()), ..self }
    }

    /// What the log says of it.
    pub(crate) fn logged(&self) -> String {
        self.detail
            .as_ref()
            .map_or_else(|| self.reason.clone(), |detail| format!("{} ({detail})", self.reason))
    }

    pub(crate) fn into_response(self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        if let Some(header) = self.header {
            response.insert_header(header);
        }
        response.insert_header((CACHE_CONTROL, "no-store"));
        response.content_type("text/plain; charset=utf-8").body(self.reason + "\n")
    }

    fn retry_after(reason: impl Display, wait: Duration) -> Self {
        let seconds = wait.as_millis().div_ceil(1000).max(1);
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason).with(RETRY_AFTER, seconds)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Refused(refusal) => {
                let failure = Self::retry_after(&error, refusal.retry_after.unwrap_or(HOPELESS_RETRY));
                return Self { scarce: Some((refusal.node, refusal.resource)), ..failure };
            }
            Error::LinkFull(_) | Error::QueueFull => return Self::retry_after(error, FULL_RETRY),
            Error::LinkTooSlow { .. } => return Self::retry_after(error, HOPELESS_RETRY),
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::AlreadyExists(_)
            | Error::NotADirectory(_)
            | Error::IsADirectory(_)
            | Error::NotEmpty(_)
            | Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::NotPlayable(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Error::DiskFull(_) => StatusCode::INSUFFICIENT_STORAGE,
            Error::Forbidden { .. } => StatusCode::FORBIDDEN,
            Error::Io(_) => return Self::internal(error),
            Error::NewerFormat { .. } | Error::Malformed(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => return Self::unavailable(error),
        };
        Self::new(status, error)
    }
}

impl From<BlockingError> for Failure {
    fn from(error: BlockingError) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::Refusal;

    use super::*;

    #[test]
    fn a_refusal_is_503_with_the_resource_and_whole_seconds_to_wait() {
        let retry_after = Some(Duration::from_millis(2100));
        let refusal = Refusal { node: NodeId(2), resource: Resource::Network, retry_after, contended: false };
        let failure = Failure::from(Error::Refused(refusal));
        assert!(failure.reason.contains("network on node-2"), "{failure:?}");
        let response = failure.into_response();
        assert_eq!(response.status(), 503);
        assert_eq!(response.headers().get(RETRY_AFTER).unwrap(), "3");
    }
}
