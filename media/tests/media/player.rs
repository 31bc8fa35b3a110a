//! Follows playlists as a player does.

use std::collections::BTreeMap;

use cadmus_media::hls::{MASTER, Presentation, Resource, ResourceKind};

/// The value of attribute `name` in a playlist's line.
pub(crate) fn attribute<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let (_, value) =
        line.split_once(&format!(",{name}=")).or_else(|| line.split_once(&format!(":{name}=")))?;
    value.strip_prefix('"').map_or(value.split(',').next(), |quoted| quoted.split('"').next())
}

/// Every URI in a playlist.
pub(crate) fn uris(playlist: &str) -> impl Iterator<Item = &str> {
    playlist
        .lines()
        .filter_map(|line| if line.starts_with('#') { attribute(line, "URI") } else { Some(line) })
}

/// The duration and the URI of each segment in a media playlist.
pub(crate) fn segments(playlist: &str) -> Vec<(f64, &str)> {
    let pairs = playlist.lines().zip(playlist.lines().skip(1));
    pairs
        .filter_map(|(tag, uri)| {
            Some((tag.strip_prefix("#EXTINF:")?.trim_end_matches(',').parse().unwrap(), uri))
        })
        .collect()
}

pub(crate) fn playlist(presentation: &Presentation, name: &str) -> String {
    String::from_utf8(body(&presentation.resource(name, "").unwrap(), &[])).unwrap()
}

pub(crate) fn body(resource: &Resource, file: &[u8]) -> Vec<u8> {
    resource.finish(resource.recipe.assemble(0, file).unwrap().into()).into()
}

/// Every resource that the master playlist leads to, by name.
pub(crate) fn download(presentation: &Presentation, file: &[u8]) -> BTreeMap<String, Vec<u8>> {
    let mut wanted = vec![MASTER.to_owned()];
    let mut found = BTreeMap::new();
    while let Some(name) = wanted.pop() {
        let resource = presentation.resource(&name, "").unwrap();
        let body = body(&resource, file);
        if resource.kind == ResourceKind::Playlist {
            wanted.extend(uris(str::from_utf8(&body).unwrap()).map(str::to_owned));
        }
        found.insert(name, body);
    }
    found
}
