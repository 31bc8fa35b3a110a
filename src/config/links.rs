//! Reads the `[[link]]` sections of a node's file.

use cadmus_protocol::BitRate;

use super::SharedLink;
use super::cluster::name;
use super::document::{Result, Value};

/// The slowest link on which pacing leaves a useful slack.
const LEAST_RATE: BitRate = BitRate(64_000);

pub(super) fn shared_links(sections: &Value<'_>) -> Result<Vec<SharedLink>> {
    let mut links = Vec::<SharedLink>::new();
    for section in sections.list(Value::section)? {
        let named = section.require("name")?;
        let rate = section.require("rate")?;
        let viewers = section.require("viewers")?;
        let link = SharedLink::new(name(named)?, rate.parse()?, viewers.list(Value::parse)?);
        if links.iter().any(|other| other.name == link.name) {
            let advice = "list all of its networks under one `viewers`";
            return Err(named.error(format!("there is already a link `{}`; {advice}", link.name)));
        } else if links.len() == SharedLink::MAX_COUNT {
            return Err(named.error(format!("a node has at most {} links", SharedLink::MAX_COUNT)));
        } else if link.rate < LEAST_RATE {
            return Err(rate.error(format!("{} is too slow; the least is {LEAST_RATE}", link.rate)));
        } else if link.viewers.is_empty() {
            return Err(viewers.error("the list is empty; [\"0.0.0.0/0\", \"::/0\"] names every viewer"));
        }
        links.push(link);
    }
    Ok(links)
}
