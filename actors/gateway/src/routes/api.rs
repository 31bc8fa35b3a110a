//! `/api/…`: the JSON behind the web page.

use actix_web::http::header::ContentType;
use actix_web::{HttpResponse, web};
use cadmus_client::report::{EntryReport, StatusReport};
use cadmus_protocol::messages::admission::NodeUsage;
use cadmus_protocol::messages::directory::Page;
use cadmus_protocol::{BlockNo, Error, NodeId, ObjectPath, Result, Speed, TimeSpan, UnixTime};
use cadmus_stream::Smoothing;
use serde::Serialize;
use serde_json::{Value, json};

use super::media::file_of;
use crate::access::Grant;
use crate::exchange::Exchange;
use crate::http::failure::Outcome;
use crate::http::target::decode_path;
use crate::link::{LINK_LIFE, SignedLink, hls_address, media_address};
use crate::state::State;

/// The most cycles of a title that are plotted: two days at the default length.
const MAX_PLOTTED: usize = 172_800;

pub(crate) enum Call {
    Access,
    Status,
    Gateways,
    Search,
    List(ObjectPath),
    Stat(ObjectPath),
    Plot(ObjectPath),
    Link(ObjectPath),
}

impl Call {
    /// Reads what follows `/api/`.
    pub(super) fn parse(target: &str) -> Outcome<Option<Self>> {
        Ok(Some(match target.split_once('/').unwrap_or((target, "")) {
            ("access", "") => Self::Access,
            ("status", "") => Self::Status,
            ("gateways", "") => Self::Gateways,
            ("search", "") => Self::Search,
            ("list", path) => Self::List(decode_path(path)?),
            ("stat", path) => Self::Stat(decode_path(path)?),
            ("plot", path) => Self::Plot(decode_path(path)?),
            ("link", path) => Self::Link(decode_path(path)?),
            _ => return Ok(None),
        }))
    }

    pub(super) async fn answer(self, exchange: &Exchange) -> Outcome {
        let state = &*exchange.state;
        let query = &exchange.query;
        let client = &state.client;
        let value = match self {
            Self::Access => match state.policy.read(exchange.headers()) {
                Ok(grant) => json!({ "read": true, "write": grant == Grant::Token, "reason": null }),
                Err(failure) => json!({ "read": false, "write": false, "reason": failure.reason }),
            },
            Self::Status => status(state).await?,
            Self::Gateways if exchange.is_proxied() => json!({ "gateways": [] }),
            Self::Gateways => json!({ "gateways": state.viewings.peers.others() }),
            Self::Search => page(&client.search(query.text("q").unwrap_or_default()).await?),
            Self::List(path) => page(&client.list_page(&path, query.text("after").map(str::to_owned)).await?),
            Self::Stat(path) => json!(EntryReport::from(&client.stat(&path).await?)),
            Self::Plot(path) => plot(state, &path).await?,
            Self::Link(path) => link(exchange, &path)?,
        };
        let text = value.to_string();
        state.pace_small(text.len() as u64).await?;
        Ok(HttpResponse::Ok().content_type(ContentType::json()).body(text))
    }
}

/// The report of `cadmus status`, and what only the page shows.
#[derive(Serialize)]
struct Overview {
    #[serde(flatten)]
    report: StatusReport,
    cycle_tables: Vec<Value>,
}

async fn status(state: &State) -> Result<Value> {
    let status = state.status().await?;
    let cycle_tables = status.usage.iter().map(|(node, usage)| cycle_table(*node, usage)).collect();
    Ok(json!(Overview { report: StatusReport::from(&*status), cycle_tables }))
}

fn cycle_table(node: NodeId, usage: &NodeUsage) -> Value {
    let rounded = |shares: &[f32]| -> Vec<f64> {
        shares.iter().map(|share| (f64::from(*share) * 1e4).round() / 1e4).collect()
    };
    let resources = usage.resources.iter().map(|usage| {
        json!({
            "name": usage.resource.to_string(),
            "reserved": rounded(&usage.reserved),
            "fault_reserve": rounded(&usage.fault_reserve),
        })
    });
    json!({ "node": node.0, "first_cycle": usage.cycles.start.0, "resources": Vec::from_iter(resources) })
}

fn page(page: &Page) -> Value {
    json!({ "entries": Vec::from_iter(page.entries.iter().map(EntryReport::from)), "more": page.more })
}

/// The displayed set and the read set of a stream that plays the title from its start.
async fn plot(state: &State, path: &ObjectPath) -> Outcome<Value> {
    let entry = state.client.stat(path).await?;
    let timetable = state.client.timetable(file_of(&entry)?).await?;
    let cycle = state.client.map().cycle;
    let smoothed = web::block(move || -> Result<Value> {
        let mut displayed = timetable.displayed_set(BlockNo(0), Speed::NORMAL, cycle)?;
        let mut read = Smoothing::for_displayed(&displayed).read_set(&displayed).map_err(Error::invalid)?;
        displayed.truncate(MAX_PLOTTED);
        read.truncate(MAX_PLOTTED);
        Ok(json!({ "cycle_s": cycle.get().as_secs_f64(), "displayed": displayed, "read": read }))
    });
    Ok(smoothed.await??)
}

/// A signed link is good at every gateway, whatever it listens on, so only the token's holder gets one.
fn link(exchange: &Exchange, path: &ObjectPath) -> Outcome<Value> {
    let policy = &exchange.state.policy;
    let life = exchange.query.get::<TimeSpan>("expires")?;
    if life.is_none() && policy.read_openly(exchange.headers()).is_ok() {
        return Ok(json!({ "media": media_address(path), "hls": hls_address(path), "expires": null }));
    }
    policy.write(exchange.headers())?;
    let now = exchange.state.client.runtime().wall_time();
    let expires = UnixTime(now.0.saturating_add(life.map_or(LINK_LIFE, |life| life.0).as_secs()));
    let SignedLink { media, hls } = policy.signed_link(path, expires);
    Ok(json!({ "media": media, "hls": hls, "expires": expires.0 }))
}
