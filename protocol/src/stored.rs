//! Stored types that have versions.
//!
//! Each version of such a type is in a module of its own, named `v1`, `v2` and so on, which is never edited once it
//! is released. The next version names it as its predecessor and converts from it, so code only ever meets the latest.

use serde::de::DeserializeOwned;

use crate::{Error, Result, codec};

/// Refuses a `what` that a newer release wrote.
pub fn check_version(what: &str, found: u32, known: u32) -> Result<()> {
    if found > known {
        return Err(Error::NewerFormat { what: what.to_owned(), found, known });
    }
    Ok(())
}

/// One version of a stored type.
pub trait Versioned: DeserializeOwned {
    /// What it is called in errors.
    const NAME: &'static str;
    /// The number that is stored with it.
    const VERSION: u32;
    /// The version before it. The first names itself.
    type Previous: Versioned + Into<Self>;

    /// Decodes a value that was stored under `version`, and brings it up to this one.
    fn migrate(version: u32, bytes: &[u8]) -> Result<Self> {
        check_version(Self::NAME, version, Self::VERSION)?;
        if version < Self::VERSION && Self::Previous::VERSION < Self::VERSION {
            return Self::Previous::migrate(version, bytes).map(Into::into);
        }
        codec::decode(bytes)
    }
}

/// The label of a piece, which begins with its version.
pub(crate) mod label {
    pub(crate) mod v1 {
        use serde::{Deserialize, Serialize};

        use crate::stored::Versioned;
        use crate::{ObjectPath, StoredFile};

        #[derive(Serialize, Deserialize)]
        pub(crate) struct Label {
            pub(crate) version: u8,
            pub(crate) path: ObjectPath,
            pub(crate) file: StoredFile,
        }

        impl Versioned for Label {
            const NAME: &'static str = "piece label";
            const VERSION: u32 = 1;
            type Previous = Self;
        }
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    /// A length in metres, then in millimetres, then with a unit.
    #[derive(Deserialize)]
    struct V1(u8);
    #[derive(Deserialize)]
    struct V2(u32);
    #[derive(Debug, PartialEq, Deserialize)]
    struct V3(u32, char);

    impl From<V1> for V2 {
        fn from(V1(metres): V1) -> Self {
            Self(1000 * u32::from(metres))
        }
    }

    impl From<V2> for V3 {
        fn from(V2(length): V2) -> Self {
            Self(length, 'm')
        }
    }

    macro_rules! versions {
        ($($name:ident = $version:literal after $previous:ident;)*) => {$(
            impl Versioned for $name {
                const NAME: &'static str = "length";
                const VERSION: u32 = $version;
                type Previous = $previous;
            }
        )*};
    }

    versions! { V1 = 1 after V1; V2 = 2 after V1; V3 = 3 after V2; }

    #[test]
    fn a_value_passes_through_every_later_version_and_a_newer_one_is_refused() {
        assert_eq!(V3::migrate(1, &[7]), Ok(V3(7000, 'm')));
        assert_eq!(V3::migrate(2, &[7]), Ok(V3(7, 'm')));
        assert_eq!(V3::migrate(3, &[7, b'k']), Ok(V3(7, 'k')));
        assert_eq!(
            V3::migrate(4, &[7]).unwrap_err().to_string(),
            "the length has format version 4, and this release reads up to version 3"
        );
    }
}
