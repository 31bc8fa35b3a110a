//! The sections that node files and client files have in common.

use std::collections::BTreeMap;
use std::path::Path;

use cadmus_protocol::NodeId;
use cadmus_runtime::Credentials;

use super::document::{FILE_LIMIT, Result, Value};
use super::{ConfigError, Endpoint, read_text};

/// Reads `[nodes]`, whose keys are node ids.
pub(super) fn nodes(value: &Value<'_>) -> Result<BTreeMap<NodeId, Endpoint>> {
    let mut nodes = BTreeMap::new();
    for entry in value.section()?.values() {
        let Ok(id @ 1..) = entry.key.parse() else {
            return Err(
                entry.error("each key under [nodes] is the id of a node, as in 2 = \"192.0.2.2:7400\"")
            );
        };
        let address: Endpoint = entry.parse()?;
        if let Some((other, _)) = nodes.iter().find(|(_, taken)| **taken == address) {
            return Err(entry.error(format!("{address} is also the address of {other}")));
        }
        if nodes.insert(NodeId(id), address).is_some() {
            return Err(entry.error(format!("{} is listed twice", NodeId(id))));
        }
    }
    Ok(nodes)
}

/// Reads the three files that `[certificates]` names.
pub(super) fn credentials(value: &Value<'_>) -> Result<Credentials> {
    let section = value.section()?;
    let pem = |key| section.require(key)?.file_text();
    Credentials::from_pem(&pem("authority")?, &pem("certificate")?, &pem("key")?)
        .map_err(|cause| value.error(cause))
}

/// Reads the gateway's token from its file.
pub(super) fn token(file: &Path) -> Result<String> {
    const SHORTEST: usize = 16;
    let text = read_text(file, FILE_LIMIT)?;
    let token = text.trim();
    if token.len() < SHORTEST || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let cause = format!("a token is one word of at least {SHORTEST} ASCII letters, digits or signs");
        return Err(ConfigError::in_file(file, cause));
    }
    Ok(token.to_owned())
}

/// Reads a web origin: a scheme, a host and perhaps a port.
pub(super) fn origin(value: &Value<'_>) -> Result<String> {
    let text = value.text()?;
    let origin = text.trim_end_matches('/').to_ascii_lowercase();
    match origin.split_once("://") {
        Some(("http" | "https", host)) if !host.contains(['/', ' ', '?', '#', '*']) => Ok(origin),
        _ => {
            Err(value.error(format!("`{text}` is not a scheme and a host, like https://video.example:8443")))
        }
    }
}

/// The name of a node or of a link.
pub(super) fn name(value: &Value<'_>) -> Result<String> {
    let name = value.text()?;
    if name.chars().count() > 64 || name.contains(char::is_control) {
        return Err(value.error("a name is one line of at most 64 characters"));
    }
    Ok(name)
}
