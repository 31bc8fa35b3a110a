//! Chooses scenarios by name, and prints their figures as a Markdown table.

use std::fmt::{self, Display};
use std::time::Instant;

/// A name, and what measures it with the help of what the scenarios of one benchmark share.
pub type Scenario<Shared> = (&'static str, fn(&mut Shared, &mut Table));

/// The words that follow `--` on the command line.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|word| word != "--bench").collect()
}

/// Runs the scenarios that are `named`, or else all. Each row goes to standard output as it is measured.
pub fn run<Shared>(named: &[String], mut shared: Shared, scenarios: &[Scenario<Shared>]) {
    let names = Vec::from_iter(scenarios.iter().map(|(name, _)| *name));
    if let Some(unknown) = named.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no scenario `{unknown}`: choose from {}", names.join(", "));
        std::process::exit(2);
    }
    // Each viewer is a socket at both ends.
    let maximum = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    let limit = rustix::process::Rlimit { current: maximum, maximum };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();

    let began = Instant::now();
    let mut misses = 0;
    println!("| scenario | measure | result | target |\n|---|---|---|---|");
    for (name, measure) in scenarios {
        if named.is_empty() || named.iter().any(|wanted| wanted == name) {
            let mut table = Table { scenario: name, misses: 0 };
            measure(&mut shared, &mut table);
            misses += table.misses;
        }
    }
    eprintln!("took {} s; targets missed: {misses}", began.elapsed().as_secs());
}

/// The rows of one scenario.
pub struct Table {
    scenario: &'static str,
    misses: usize,
}

impl Table {
    /// A figure that has no target.
    pub fn note(&mut self, measure: impl Display, result: impl Display) {
        println!("| `{}` | {measure} | {result} | |", self.scenario);
    }

    /// A figure, its target, and whether that is `met`.
    pub fn judge(&mut self, measure: impl Display, result: impl Display, target: impl Display, met: bool) {
        self.misses += usize::from(!met);
        let verdict = if met { "" } else { ": **missed**" };
        println!("| `{}` | {measure} | {result} | {target}{verdict} |", self.scenario);
    }
}

/// Measurements of one thing. They are shown as the median and the range, to the precision asked for.
#[derive(Clone, Debug)]
pub struct Sample(Vec<f64>);

impl Sample {
    /// By nearest rank. It is not a number if there are no measurements, and then meets no target.
    pub fn percentile(&self, percent: usize) -> f64 {
        self.0.get((self.0.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(f64::NAN)
    }

    /// The middle one.
    pub fn median(&self) -> f64 {
        self.percentile(50)
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, least, most] = [50, 0, 100].map(|at| self.percentile(at));
        let digits = f.precision().unwrap_or(2);
        write!(f, "{median:.digits$} ({least:.digits$} to {most:.digits$})")
    }
}

/// A share as a whole percentage.
pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}
