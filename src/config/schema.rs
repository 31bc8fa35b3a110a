//! The keys that each kind of file may hold, and advice for one that it may not.

/// One kind of file.
pub(super) struct Schema {
    pub(super) kind: &'static str,
    /// Each section with its keys. The top of the file is the section with no name.
    pub(super) sections: &'static [(&'static str, &'static [&'static str])],
}

const CERTIFICATES: &[&str] = &["authority", "certificate", "key"];

pub(super) const NODE: Schema = Schema {
    kind: "node",
    sections: &[
        (
            "",
            &[
                "id",
                "name",
                "listen",
                "advertise",
                "state",
                "cycle",
                "name_servers",
                "services",
                "link_rate",
                "machine_share",
                "cores",
                "pause_timeout",
                "max_start_wait",
                "cache",
                "disk_order",
                "send_slots",
                "nodes",
                "certificates",
                "reserves",
                "cpu",
                "repair",
                "disk",
                "gateway",
                "link",
            ],
        ),
        ("certificates", CERTIFICATES),
        ("link", &["name", "rate", "viewers"]),
        ("repair", &["away_after", "spread_after", "scrub_every", "scrub_rate", "checkpoint_every"]),
        ("reserves", &["boundary", "disk", "cpu", "network"]),
        ("cpu", &["read_per_gb", "send_per_gb", "receive_per_gb", "http_per_gb", "per_block"]),
        (
            "disk",
            &[
                "number",
                "path",
                "device",
                "capacity",
                "share",
                "buffer",
                "emulate",
                "zones",
                "access_time",
                "stroke_time",
                "transfer_rate",
                "write_factor",
                "queue_depth",
            ],
        ),
        (
            "gateway",
            &[
                "listen",
                "token_file",
                "tls_cert",
                "tls_key",
                "public",
                "cors_origins",
                "allowed_hosts",
                "trusted_proxies",
                "url",
                "takeover_reserve",
                "buffer",
            ],
        ),
    ],
};

pub(super) const CLIENT: Schema = Schema {
    kind: "client",
    sections: &[
        ("", &["nodes", "certificates", "gateway"]),
        ("certificates", CERTIFICATES),
        ("gateway", &["url", "token_file"]),
    ],
};

impl Schema {
    /// The keys of `section`, or nothing if it takes any key.
    pub(super) fn keys(&self, section: &str) -> Option<&'static [&'static str]> {
        self.sections.iter().find(|(name, _)| *name == section).map(|(_, keys)| *keys)
    }

    /// What to do about `key`, which `section` does not take.
    pub(super) fn advice(&self, section: &str, key: &str) -> String {
        let keys = self.keys(section).unwrap_or_default();
        let home = self.sections.iter().find(|(_, keys)| keys.contains(&key));
        let other_kind = [NODE, CLIENT]
            .into_iter()
            .find(|other| other.keys(section).is_some_and(|keys| keys.contains(&key)));
        match (home, other_kind, nearest(key, keys)) {
            (_, Some(other), _) => {
                format!("it belongs in a {} file, and a {} file is needed here", other.kind, self.kind)
            }
            (Some(("", _)), ..) => "it belongs at the top of the file, above the first section".to_owned(),
            (Some((name, _)), ..) => format!("it belongs under {}", heading(name)),
            (.., Some(meant)) => format!("did you mean `{meant}`?"),
            _ => format!("the keys here are {}", keys.join(", ")),
        }
    }
}

/// A section's name as it is written in a file.
pub(super) fn heading(section: &str) -> String {
    if matches!(section, "disk" | "link") { format!("[[{section}]]") } else { format!("[{section}]") }
}

fn nearest(word: &str, choices: &[&'static str]) -> Option<&'static str> {
    let likeness = |choice: &str| {
        strsim::jaro_winkler(word, choice).max(strsim::normalized_damerau_levenshtein(word, choice))
    };
    let scored = choices.iter().map(|choice| (likeness(choice), *choice));
    scored.filter(|(score, _)| *score >= 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, choice)| choice)
}
