//! `cert issue`, `cert renew` and `cert revoke`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cadmus::config::read_text;
use cadmus_protocol::messages::repair::Revoke;
use cadmus_protocol::{ByteSize, NodeId, Role};
use cadmus_runtime::{Authority, Credentials, Identity};
use serde_json::json;

use super::ending::Stop;
use super::output::Format;
use super::session::Session;
use super::setup::{CERTS, Secrecy, create};
use super::signals::Signals;

const SERIAL_DIGITS: usize = 16;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    /// The folder of the certificates and the authority's key [default: certs, beside client.toml]
    #[arg(long, value_name = "DIR", global = true)]
    certs: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write NAME.pem and NAME.key for a new client, or for a new node if NAME is like node-5
    Issue {
        /// Who holds it
        #[arg(value_parser = holder)]
        name: String,
        /// What a client may do: viewer, writer or admin [default: viewer]
        #[arg(long)]
        role: Option<Role>,
    },
    /// Replace NAME.pem and NAME.key with new ones for the same holder. The old ones work until revoked
    Renew {
        /// Who holds it
        #[arg(value_parser = holder)]
        name: String,
    },
    /// Have every node refuse a certificate, for good
    Revoke {
        /// The holder's name, the certificate's file, or its serial number of 16 hexadecimal digits
        certificate: String,
    },
}

fn holder(name: &str) -> Result<String, &'static str> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c));
    if !is_plain || !(1..=64).contains(&name.len()) || name.starts_with('.') {
        Err("a name has up to 64 letters, digits and signs of -_.@, and does not begin with a dot")
    } else if name.eq_ignore_ascii_case("authority") {
        Err("that name is the cluster's own")
    } else {
        Ok(name.to_owned())
    }
}

pub(super) async fn run(session: &Session, Args { action, certs }: Args) -> Result<()> {
    let folder = || match &certs {
        Some(folder) => Ok(CertificateFolder(folder.clone())),
        None => session.client_file().map(|file| CertificateFolder(file.path().with_file_name(CERTS))),
    };
    match action {
        Action::Issue { name, role } => folder()?.issue(&name, role, session.format()),
        Action::Renew { name } => folder()?.renew(&name, session.format()),
        Action::Revoke { certificate } => {
            let serial = match u64::from_str_radix(&certificate, 16) {
                Ok(serial) if certificate.len() == SERIAL_DIGITS => serial,
                _ if Path::new(&certificate).is_file() => identity(Path::new(&certificate))?.serial,
                _ => identity(&folder()?.file(&certificate, "pem"))?.serial,
            };
            let own = session.client_file()?.client.credentials.serial();
            ensure!(
                serial != own,
                "this command is using that certificate; renew it first, or use another administrator's"
            );
            session.run(async |client| Ok(client.ask_catalog(Revoke { serial }).await?)).await?;
            let serial = format!("{serial:016x}");
            session.format().print(&json!({ "serial": serial }), || format!("revoked {serial}"))
        }
    }
}

fn pem(file: &Path) -> Result<String> {
    Ok(read_text(file, ByteSize::mib(1))?)
}

fn identity(file: &Path) -> Result<Identity> {
    Identity::from_pem(&pem(file)?).with_context(|| format!("cannot use {}", file.display()))
}

/// A folder of certificates and keys.
struct CertificateFolder(PathBuf);

impl CertificateFolder {
    fn file(&self, name: &str, extension: &str) -> PathBuf {
        self.0.join(format!("{name}.{extension}"))
    }

    fn sign(&self, name: &str, role: Role, node: Option<NodeId>) -> Result<Credentials> {
        let authority = Authority::from_pem(
            &pem(&self.file("authority", "pem"))?,
            &pem(&self.file("authority", "key"))?,
        )?;
        Ok(node.map_or_else(|| authority.issue_client(name, role), |node| authority.issue_node(node))?)
    }

    fn write(&self, name: &str, credentials: &Credentials) -> Result<()> {
        Signals::ignore()?;
        create(&self.file(name, "key"), credentials.key_pem(), Secrecy::Secret)?;
        create(&self.file(name, "pem"), credentials.certificate_pem(), Secrecy::Open)
    }

    fn issue(&self, name: &str, role: Option<Role>, format: Format) -> Result<()> {
        let node = name.strip_prefix("node-").and_then(|number| number.parse().ok()).map(NodeId);
        let role = match (node, role) {
            (Some(NodeId(0)), _) => return Err(Stop::Usage("nodes are numbered from 1").into()),
            (Some(_), None | Some(Role::Node)) => Role::Node,
            (Some(_), Some(_)) => {
                return Err(Stop::Usage("a name like node-5 is a node's, which takes no --role").into());
            }
            (None, Some(Role::Node)) => {
                return Err(Stop::Usage("a node's certificate has a name like node-5").into());
            }
            (None, role) => role.unwrap_or(Role::Viewer),
        };
        let certificate = self.file(name, "pem");
        let key = self.file(name, "key");
        for file in [&certificate, &key] {
            ensure!(
                file.symlink_metadata().is_err(),
                "{} already exists; `cert renew` replaces it",
                file.display()
            );
        }
        let credentials = self.sign(name, role, node)?;
        self.write(name, &credentials)?;
        let serial = format!("{:016x}", credentials.serial());
        let [certificate, key] = [certificate, key].map(|file| file.display().to_string());
        let report =
            json!({ "certificate": certificate, "key": key, "role": role.to_string(), "serial": serial });
        format.print(&report, || format!("wrote {certificate} and {key}: role {role}, serial {serial}"))
    }

    fn renew(&self, name: &str, format: Format) -> Result<()> {
        let old = identity(&self.file(name, "pem"))?;
        let credentials = self.sign(name, old.role, old.node)?;
        let draft = format!("{name}.{:016x}", credentials.serial());
        let retired = format!("{name}.{:016x}", old.serial);
        self.write(&draft, &credentials)?;
        // Both key pairs exist under some name at every step. The old key may be absent, if it was moved to its holder.
        for (from, to) in [(name, retired.as_str()), (draft.as_str(), name)] {
            for extension in
                ["key", "pem"].into_iter().filter(|extension| self.file(from, extension).exists())
            {
                let to = self.file(to, extension);
                fs::rename(self.file(from, extension), &to)
                    .with_context(|| format!("cannot write {}", to.display()))?;
            }
        }
        let certificate = self.file(name, "pem").display().to_string();
        let [serial, old_serial] = [credentials.serial(), old.serial].map(|serial| format!("{serial:016x}"));
        let report = json!({ "certificate": certificate, "serial": serial, "old_serial": old_serial });
        format.print(&report, || {
            format!("renewed {certificate}; once its holder has restarted with it, run\n  cadmus cert revoke {old_serial}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::holder;

    #[test]
    fn a_name_cannot_leave_the_folder_or_stand_for_the_authority() {
        for name in ["", "../ann", "a/b", ".hidden", "Authority"] {
            assert!(holder(name).is_err(), "{name}");
        }
        assert!(holder("zoë@example.org").is_ok());
    }
}
