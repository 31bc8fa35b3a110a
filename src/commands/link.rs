//! `link`.

use anyhow::{Context, bail};
use cadmus_gateway::signed_link;
use cadmus_protocol::{Error, ObjectPath, TimeSpan, UnixTime};
use serde::Serialize;

use super::session::Session;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The stored file
    path: ObjectPath,
    /// How long the link works
    #[arg(long, value_name = "TIME", default_value = "1d")]
    expires: TimeSpan,
    /// Link to the title's HLS playlist, not to its stored bytes
    #[arg(long)]
    hls: bool,
    /// The gateway as viewers reach it, such as https://video.example.org [default: the one in client.toml]
    #[arg(long, value_name = "URL")]
    gateway: Option<String>,
}

#[derive(Serialize)]
struct Report {
    media: String,
    /// Only a title with an index has a playlist.
    hls: Option<String>,
    /// Seconds since 1970.
    expires: u64,
}

pub(super) async fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let config = session.client_file()?;
    let token = config.http_token()?;
    let gateway =
        args.gateway.or(config.gateway_url).context("client.toml names no gateway; give --gateway URL")?;
    let url = |path_and_query| format!("{}{path_and_query}", gateway.trim_end_matches('/'));
    session
        .run(async |client| {
            let file =
                client.stat(&args.path).await?.file.ok_or_else(|| Error::IsADirectory(args.path.clone()))?;
            let lifetime = args.expires.0.as_secs_f64().ceil() as u64;
            let expires = UnixTime(client.runtime().wall_time().0.saturating_add(lifetime));
            let link = signed_link(&token, &args.path, expires);
            let report = Report {
                media: url(link.media),
                hls: file.index().map(|_| url(link.hls)),
                expires: expires.0,
            };
            let chosen = match &report.hls {
                Some(playlist) if args.hls => playlist,
                None if args.hls => bail!("{} has no index, and so no playlist", args.path),
                _ => &report.media,
            };
            session.format().print(&report, || chosen.clone())
        })
        .await
}
