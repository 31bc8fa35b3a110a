//! The files of a gateway's secrets, which a running node can read again.

use std::path::PathBuf;

use super::document::FILE_LIMIT;
use super::{ConfigError, cluster, read_text};

/// Where a gateway's token and its HTTPS certificate were read from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SecretFiles {
    /// The token's file.
    pub token: Option<PathBuf>,
    /// The files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
}

impl SecretFiles {
    pub(crate) fn read_token(&self) -> Option<Result<String, ConfigError>> {
        self.token.as_deref().map(cluster::token)
    }

    /// The chain and the key, in PEM, if they can serve HTTPS.
    pub(crate) fn read_tls(&self) -> Option<Result<(String, String), ConfigError>> {
        self.tls.as_ref().map(|(chain_file, key_file)| {
            let chain = read_text(chain_file, FILE_LIMIT)?;
            let key = read_text(key_file, FILE_LIMIT)?;
            cadmus_gateway::check_tls(&chain, &key)
                .map_err(|cause| ConfigError::in_file(chain_file, cause.to_string()))?;
            Ok((chain, key))
        })
    }
}
