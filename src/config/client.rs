//! A client's file, and where it is looked for.

use std::env;
use std::path::{Path, PathBuf};

use cadmus_client::ClientConfig;

use super::document::{Document, FILE_LIMIT, Result, Value};
use super::{ConfigError, cluster, read_text, schema};

/// How a client reaches its cluster.
pub struct ClientFile {
    /// What [`Client::connect`](crate::Client::connect) takes.
    pub client: ClientConfig,
    /// The address of a gateway with no slash at its end, such as `http://127.0.0.1:7400`.
    pub gateway_url: Option<String>,
    token_file: Option<PathBuf>,
    path: PathBuf,
}

impl ClientFile {
    /// The file's usual name.
    pub const NAME: &str = "client.toml";

    /// Loads `explicit`, else `$CADMUS_CONFIG`, else the first that exists of `./cadmus-data/client.toml` and
    /// `cadmus/client.toml` in the user's config folder.
    pub fn find(explicit: Option<&Path>) -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        if let Some(path) = explicit.map(Path::to_owned).or_else(|| variable("CADMUS_CONFIG")) {
            return Self::load(&path);
        }
        let own = variable("XDG_CONFIG_HOME").or_else(|| Some(env::home_dir()?.join(".config")));
        let folders = [Some(PathBuf::from("./cadmus-data")), own.map(|folder| folder.join("cadmus"))];
        let places: Vec<PathBuf> =
            folders.into_iter().flatten().map(|folder| folder.join(Self::NAME)).collect();
        if let Some(path) = places.iter().find(|path| path.exists()) {
            return Self::load(path);
        }
        let places: Vec<String> = places.iter().map(|path| path.display().to_string()).collect();
        Err(ConfigError::without_file(format!(
            "found no client config at {}; start `cadmus serve` here, or name one with -c or CADMUS_CONFIG",
            places.join(" or ")
        )))
    }

    /// Loads the file at `path`, or the `client.toml` in that folder, and looks up the host names in it.
    pub fn load(path: &Path) -> Result<Self> {
        let path = if path.is_dir() { path.join(Self::NAME) } else { path.to_owned() };
        let text = read_text(&path, FILE_LIMIT)?;
        let document = Document::parse(&path, &text, &schema::CLIENT)?;
        let top = document.top()?;

        // One node is enough to learn the others from, so a name that cannot be looked up is passed over.
        let listed = top.require("nodes")?;
        let mut nodes = Vec::new();
        let mut cause = "no node is listed".to_owned();
        for (id, endpoint) in cluster::nodes(listed)? {
            match endpoint.resolve(false) {
                Ok(address) => nodes.push((id, address)),
                Err(error) => cause = error.to_string(),
            }
        }
        if nodes.is_empty() {
            return Err(listed.error(cause));
        }

        let (gateway_url, token_file) = match top.optional("gateway", Value::section)? {
            Some(gateway) => {
                (gateway.optional("url", cluster::origin)?, gateway.optional("token_file", Value::path)?)
            }
            None => (None, None),
        };
        let credentials = cluster::credentials(top.require("certificates")?)?;
        Ok(Self {
            client: ClientConfig::new(nodes, credentials),
            gateway_url,
            token_file,
            path: path.clone(),
        })
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the gateway's token, which only some clients are given.
    pub fn http_token(&self) -> Result<String> {
        match &self.token_file {
            Some(file) => cluster::token(file),
            None => Err(ConfigError::in_file(&self.path, "`token_file` is missing under [gateway]")),
        }
    }
}
