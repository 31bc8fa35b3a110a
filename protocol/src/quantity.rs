//! Sizes, rates and spans of time, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use derive_more::{Add, AddAssign, Sum};
use serde::{Deserialize, Serialize};

/// Text that does not spell the quantity that was expected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` is not a {kind}: {advice}")]
pub struct QuantityError {
    text: String,
    kind: &'static str,
    advice: &'static str,
}

/// A number of bytes.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Add,
    AddAssign,
    Sum,
    Serialize,
    Deserialize,
)]
pub struct ByteSize(pub u64);

impl ByteSize {
    /// `count` times 1024 bytes.
    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    /// `count` times 1024 KiB.
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }
}

impl FromStr for ByteSize {
    type Err = QuantityError;

    fn from_str(text: &str) -> Result<Self, QuantityError> {
        let scale = |unit: &str| {
            Some(match unit {
                "" | "b" => 1,
                "kb" => 1_000,
                "mb" => 1_000_000,
                "gb" => 1_000_000_000,
                "tb" => 1_000_000_000_000,
                "kib" => 1 << 10,
                "mib" => 1 << 20,
                "gib" => 1 << 30,
                "tib" => 1 << 40,
                _ => return None,
            })
        };
        scaled(text, scale).map(Self).ok_or_else(|| QuantityError {
            text: text.to_owned(),
            kind: "size",
            advice: "write it like 512KiB or 4GB",
        })
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&rounded(self.0, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB"]))
    }
}

/// Bits in a second.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Add,
    AddAssign,
    Sum,
    Serialize,
    Deserialize,
)]
pub struct BitRate(pub u64);

impl BitRate {
    /// `count` million bits a second.
    pub const fn mbit(count: u64) -> Self {
        Self(count * 1_000_000)
    }

    /// The rate that moves `size` in `time`, which counts as at least a nanosecond.
    pub fn of(size: ByteSize, time: Duration) -> Self {
        Self(saturate(u128::from(size.0) * 8 * NANOS / time.as_nanos().max(1)))
    }

    /// What this rate moves in `time`.
    pub fn size_in(self, time: Duration) -> ByteSize {
        ByteSize(saturate(u128::from(self.0).saturating_mul(time.as_nanos()) / (8 * NANOS)))
    }

    /// How long this rate takes to move `size`.
    pub fn time_for(self, size: ByteSize) -> Duration {
        Duration::from_nanos(saturate(u128::from(size.0) * 8 * NANOS / u128::from(self.0.max(1))))
    }
}

impl FromStr for BitRate {
    type Err = QuantityError;

    fn from_str(text: &str) -> Result<Self, QuantityError> {
        // `4M` and `4mb` could be bits or bytes, so they are not guessed at.
        let scale = |unit: &str| {
            Some(match unit.strip_suffix("/s").unwrap_or(unit) {
                "bit" => 1,
                "kbit" => 1_000,
                "mbit" => 1_000_000,
                "gbit" => 1_000_000_000,
                _ => return None,
            })
        };
        scaled(text, scale).filter(|bits| *bits > 0).map(Self).ok_or_else(|| QuantityError {
            text: text.to_owned(),
            kind: "rate",
            advice: "write bits a second, more than zero, like 800kbit, 4Mbit or 1.5Gbit",
        })
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&rounded(self.0, 1000.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]))
    }
}

/// A [`Duration`] that reads and prints as `250ms`, `90s`, `1h30m`, `1:30:00` or plain seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimeSpan(pub Duration);

impl FromStr for TimeSpan {
    type Err = QuantityError;

    fn from_str(text: &str) -> Result<Self, QuantityError> {
        let trimmed = text.trim();
        let nanos = if trimmed.contains(':') { clock_nanos(trimmed) } else { unit_nanos(trimmed) };
        nanos.map(|nanos| Self(Duration::from_nanos(nanos))).ok_or_else(|| QuantityError {
            text: text.to_owned(),
            kind: "time",
            advice: "write it like 250ms, 90s, 1h30m or 1:30:00",
        })
    }
}

impl fmt::Display for TimeSpan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis();
        let seconds = self.0.as_secs();
        f.pad(&match millis {
            1..1_000 => format!("{millis}ms"),
            0..60_000 => format!("{}s", millis as f64 / 1000.0),
            _ if seconds < 3600 => format!("{}:{:02}", seconds / 60, seconds % 60),
            _ => format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        })
    }
}

const NANOS: u128 = 1_000_000_000;

fn saturate(value: u128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}

fn is_numeral(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// A decimal number and a unit, multiplied out without floating point.
fn scaled(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c| !is_numeral(c)).unwrap_or(text.len()));
    let scale = u128::from(scale(&unit.trim().to_ascii_lowercase())?);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    u64::try_from(digits.checked_mul(scale)? / divisor).ok()
}

fn clock_nanos(text: &str) -> Option<u64> {
    const SECOND: u64 = NANOS as u64;
    let fields: Vec<&str> = text.split(':').collect();
    if fields.len() > 3 {
        return None;
    }
    fields.iter().enumerate().try_fold(0u64, |total, (place, field)| {
        let nanos = scaled(field, |unit| unit.is_empty().then_some(SECOND))?;
        (place == 0 || nanos < 60 * SECOND).then_some(())?;
        total.checked_mul(60)?.checked_add(nanos)
    })
}

fn unit_nanos(text: &str) -> Option<u64> {
    const SECOND: u64 = NANOS as u64;
    let bare = text.chars().all(is_numeral);
    let scale = |unit: &str| {
        Some(match unit {
            "" if bare => SECOND,
            "us" => 1_000,
            "ms" => 1_000_000,
            "s" => SECOND,
            "m" | "min" => 60 * SECOND,
            "h" => 3_600 * SECOND,
            "d" => 86_400 * SECOND,
            _ => return None,
        })
    };
    let mut rest = text;
    let mut total = 0u64;
    loop {
        let unit_at = rest.find(|c| !is_numeral(c)).unwrap_or(rest.len());
        let end = rest[unit_at..].find(is_numeral).map_or(rest.len(), |next| unit_at + next);
        total = total.checked_add(scaled(&rest[..end], scale)?)?;
        rest = &rest[end..];
        if rest.is_empty() {
            return Some(total);
        }
    }
}

fn rounded(value: u64, step: f64, units: &[&str]) -> String {
    let mut value = value as f64;
    let mut unit = 0;
    while value >= step && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let decimals = usize::from(value < 100.0 && value.fract() != 0.0);
    format!("{value:.decimals$} {}", units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_every_documented_form() {
        for (text, millis) in [
            ("250ms", 250),
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("1:30:00", 5_400_000),
            ("1:02.5", 62_500),
            ("2.5", 2_500),
            (" 1H 30M ", 5_400_000),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(TimeSpan(Duration::from_millis(millis))), "{text}");
        }
        for text in ["", "s", "-1s", "1h30", "1:75", "1:2:3:4", "1..2", "1e3", "99999999999999h", "１s"] {
            assert!(text.parse::<TimeSpan>().is_err(), "{text}");
        }
    }

    #[test]
    fn rates_are_powers_of_ten_and_never_guessed() {
        for (text, bits) in [
            ("800kbit", 800_000),
            ("4Mbit", 4_000_000),
            ("1.5Gbit", 1_500_000_000),
            ("1081344bit", 1_081_344),
            ("4 MBIT/s", 4_000_000),
        ] {
            assert_eq!(text.parse(), Ok(BitRate(bits)), "{text}");
        }
        for text in ["4M", "4mb", "4", "0bit", "fast"] {
            assert!(text.parse::<BitRate>().unwrap_err().to_string().contains("4Mbit"), "{text}");
        }
    }

    #[test]
    fn sizes_tell_binary_units_from_decimal() {
        assert_eq!("512KiB".parse(), Ok(ByteSize(524_288)));
        assert_eq!("4GB".parse(), Ok(ByteSize(4_000_000_000)));
        assert_eq!("4096".parse(), Ok(ByteSize(4096)));
        assert!("4G".parse::<ByteSize>().is_err());
    }

    #[test]
    fn quantities_print_briefly() {
        assert_eq!(ByteSize(1536).to_string(), "1.5 KiB");
        assert_eq!(BitRate::mbit(4).to_string(), "4 Mbit/s");
        assert_eq!(TimeSpan(Duration::from_millis(2500)).to_string(), "2.5s");
        assert_eq!(TimeSpan(Duration::from_secs(5400)).to_string(), "1:30:00");
    }

    #[test]
    fn a_mutated_quantity_is_refused_or_prints_as_one_of_its_kind() {
        fn reads<T: FromStr + fmt::Display>(text: &str) -> bool {
            text.parse().is_ok_and(|value: T| {
                // Rounding takes the very largest values out of range.
                let shown = value.to_string();
                let is_largest = ["16777216 TiB", "18446744074 Gbit/s"].contains(&&*shown);
                assert!(is_largest || shown.parse::<T>().is_ok(), "{shown}");
                true
            })
        }
        let seeds = ["512KiB", "4.5 GB", "1.5Gbit/s", "800kbit", "1h30m", "1:30:00.5", "250ms", "9d"];
        cadmus_fuzz::text(2000, &seeds, |text| {
            reads::<ByteSize>(text) | reads::<BitRate>(text) | reads::<TimeSpan>(text)
        });
    }
}
