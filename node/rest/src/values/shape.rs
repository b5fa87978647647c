//! What a text or a piece of JSON is to become.

use firesteel_binary::{DeclaredType, code};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape<'a> {
    /// Whatever its JSON suggests.
    Any,
    /// A value with this type code. Of objects and enums that does not tell the type.
    Code(u8),
    Set,
    IgniteUuid,
    /// A complex object, or a constant if the type is a registered enum.
    Named(&'a str),
    /// An object array, by the name of its elements' type.
    ArrayOf(&'a str),
}

impl<'a> Shape<'a> {
    /// From a Java class, one of Ignite's short names, or the name of a binary type.
    pub fn named(name: &'a str) -> Self {
        let name = name.trim();
        let is = |known: &[&str]| known.iter().any(|known| known.eq_ignore_ascii_case(name));
        let element = name.strip_suffix("[]").or_else(|| name.strip_prefix("[L")?.strip_suffix(';'));
        match (DeclaredType::named(name).code(), element.or(name.strip_prefix('['))) {
            // These are as likely to be the user's own.
            (Some(code::CLASS | code::ENUM), _) => Self::Named(name),
            (Some(code::COLLECTION), _)
                if name.split('<').take(1).any(|raw| raw.to_ascii_lowercase().ends_with("set")) =>
            {
                Self::Set
            }
            (Some(code), _) => Self::Code(code),
            (None, Some(element)) => Self::ArrayOf(element),
            _ if is(&["IgniteUuid", "org.apache.ignite.lang.IgniteUuid"]) => Self::IgniteUuid,
            _ if is(&["Object", "java.lang.Object"]) => Self::Any,
            _ => Self::Named(name),
        }
    }

    /// A field's registered type cannot change, so its query entity's only counts where it says more.
    pub fn of_field(registered: Option<u8>, declared: Option<Self>) -> Self {
        use code::{BINARY_ENUM, COLLECTION, ENUM, ENUM_ARRAY, OBJECT, OBJECT_ARRAY};
        match (registered, declared) {
            (None, declared) => declared.unwrap_or(Self::Any),
            (Some(OBJECT), Some(declared))
            | (Some(ENUM | BINARY_ENUM), Some(declared @ Self::Named(_)))
            | (Some(OBJECT_ARRAY | ENUM_ARRAY), Some(declared @ Self::ArrayOf(_)))
            | (Some(COLLECTION), Some(declared @ Self::Set)) => declared,
            (Some(code), _) => Self::Code(code),
        }
    }

    /// Whether its values are written as plain text, and not as JSON.
    pub fn is_scalar(self) -> bool {
        use code::{BYTE, DATE, DECIMAL, TIME, TIMESTAMP};
        matches!(self, Self::IgniteUuid | Self::Code(BYTE..=DATE | DECIMAL | TIMESTAMP | TIME))
    }
}
