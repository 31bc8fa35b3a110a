//! Which route a request's path names.

use actix_web::http::StatusCode;
use cadmus_protocol::ObjectPath;
use cadmus_protocol::messages::cluster_admission::QueueTicket;

use super::{api, page};
use crate::http::failure::{Failure, Outcome};
use crate::http::target::decode_path;

pub(crate) enum Route {
    Health,
    Metrics,
    Page(&'static page::Asset),
    Api(api::Call),
    Media(ObjectPath),
    /// A title, and the name of one of its playlists or segments.
    Hls(ObjectPath, String),
    Record(ObjectPath),
    /// The queue, or one place in it.
    Queue(Option<QueueTicket>),
}

impl Route {
    /// Reads the path of a request, still escaped.
    pub(crate) fn parse(target: &str) -> Outcome<Self> {
        let route = match target.strip_prefix('/').and_then(|rest| rest.split_once('/')) {
            Some(("media", path)) => Some(Self::Media(decode_path(path)?)),
            Some(("record", path)) => Some(Self::Record(decode_path(path)?)),
            Some(("hls", rest)) => match rest.rsplit_once('/') {
                Some((path, name)) => Some(Self::Hls(decode_path(path)?, name.to_owned())),
                None => None,
            },
            Some(("api", "queue")) => Some(Self::Queue(None)),
            Some(("api", call)) if let Some(ticket) = call.strip_prefix("queue/") => {
                Some(Self::Queue(Some(ticket.parse()?)))
            }
            Some(("api", call)) => api::Call::parse(call)?.map(Self::Api),
            _ if target == "/healthz" => Some(Self::Health),
            _ if target == "/metrics" => Some(Self::Metrics),
            _ => page::Asset::find(target).map(Self::Page),
        };
        let hint = "no such route; files are at /media/<path> and /hls/<path>/master.m3u8";
        route.ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, hint))
    }

    /// Its name in metrics.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Health => "healthz",
            Self::Metrics => "metrics",
            Self::Page(_) => "page",
            Self::Api(_) | Self::Queue(_) => "api",
            Self::Media(_) => "media",
            Self::Hls(..) => "hls",
            Self::Record(_) => "record",
        }
    }
}
