//! A value as a tree, for those who have to look inside one or make one: [`Value::decode`] and [`Value::encode`].
//!
//! The grid itself never needs this. It stores and compares bytes.

use std::borrow::Cow;

use crate::{Decimal, code, name_id};

#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Byte(i8),
    Short(i16),
    Int(i32),
    Long(i64),
    Float(f32),
    Double(f64),
    /// One UTF-16 code unit.
    Char(u16),
    Bool(bool),
    String(Cow<'a, str>),
    Uuid(u128),
    /// Milliseconds since the epoch.
    Date(i64),
    /// Milliseconds since midnight.
    Time(i64),
    /// Milliseconds since the epoch, and nanoseconds within that millisecond.
    Timestamp {
        millis: i64,
        nanos: i32,
    },
    Decimal(Decimal),
    ByteArray(Cow<'a, [u8]>),
    ShortArray(Vec<i16>),
    IntArray(Vec<i32>),
    LongArray(Vec<i64>),
    FloatArray(Vec<f32>),
    DoubleArray(Vec<f64>),
    CharArray(Vec<u16>),
    BoolArray(Vec<bool>),
    /// An array of strings, UUIDs, dates, decimals, timestamps or times, any of which may be null.
    Array {
        element_code: u8,
        elements: Vec<Value<'a>>,
    },
    ObjectArray {
        element_type: TypeName<'a>,
        elements: Vec<Value<'a>>,
    },
    EnumArray {
        element_type: TypeName<'a>,
        elements: Vec<Value<'a>>,
    },
    /// A list or a set, as its [kind](code::kind) says.
    Collection {
        kind: i8,
        elements: Vec<Value<'a>>,
    },
    Map {
        kind: i8,
        entries: Vec<(Value<'a>, Value<'a>)>,
    },
    Enum(Box<Constant<'a>>),
    Object(Box<Record<'a>>),
    Class(TypeName<'a>),
    Proxy {
        interfaces: Vec<TypeName<'a>>,
        handler: Box<Value<'a>>,
    },
    /// Java's own serialized form, which it uses for `Externalizable` and most classes of the JDK.
    Opaque(Cow<'a, [u8]>),
    /// A reference to an object, array, collection or map that this value is inside of. 0 is the innermost.
    Cycle(usize),
}

/// A class as a value refers to it. The name is known if the type is registered, or if the value spells it out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypeName<'a> {
    pub id: i32,
    pub name: Option<Cow<'a, str>>,
}

/// A complex object.
#[derive(Clone, Debug, PartialEq)]
pub struct Record<'a> {
    pub ty: TypeName<'a>,
    /// In the order in which they are written. Java gives a name that occurs twice in a class hierarchy the name of
    /// its class as a prefix.
    pub fields: Vec<(Cow<'a, str>, Value<'a>)>,
    /// What only the object's class can read.
    pub raw: Cow<'a, [u8]>,
}

/// One value of an enum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Constant<'a> {
    pub ty: TypeName<'a>,
    pub ordinal: i32,
    pub name: Option<Cow<'a, str>>,
}

impl<'a> TypeName<'a> {
    /// The type of the elements of an `Object[]`.
    pub const OBJECT: Self = Self { id: code::ANY_OBJECT, name: None };

    pub fn new(name: impl Into<Cow<'a, str>>) -> Self {
        let name = name.into();
        Self { id: name_id(&name), name: Some(name) }
    }
}

impl<'a> Value<'a> {
    /// A complex object. Keys whose fields come in different orders are different keys.
    pub fn object(type_name: impl Into<Cow<'a, str>>, fields: Vec<(Cow<'a, str>, Self)>) -> Self {
        Self::Object(Box::new(Record { ty: TypeName::new(type_name), fields, raw: Cow::default() }))
    }

    /// An `ArrayList`.
    pub fn list(elements: Vec<Self>) -> Self {
        Self::Collection { kind: code::kind::ARRAY_LIST, elements }
    }

    /// A `LinkedHashMap`.
    pub fn map(entries: Vec<(Self, Self)>) -> Self {
        Self::Map { kind: code::kind::LINKED_HASH_MAP, entries }
    }

    /// The [type code](code) with which this value is written.
    pub fn code(&self) -> u8 {
        match self {
            Self::Null => code::NULL,
            Self::Byte(_) => code::BYTE,
            Self::Short(_) => code::SHORT,
            Self::Int(_) => code::INT,
            Self::Long(_) => code::LONG,
            Self::Float(_) => code::FLOAT,
            Self::Double(_) => code::DOUBLE,
            Self::Char(_) => code::CHAR,
            Self::Bool(_) => code::BOOL,
            Self::String(_) => code::STRING,
            Self::Uuid(_) => code::UUID,
            Self::Date(_) => code::DATE,
            Self::Time(_) => code::TIME,
            Self::Timestamp { .. } => code::TIMESTAMP,
            Self::Decimal(_) => code::DECIMAL,
            Self::ByteArray(_) => code::BYTE_ARRAY,
            Self::ShortArray(_) => code::SHORT_ARRAY,
            Self::IntArray(_) => code::INT_ARRAY,
            Self::LongArray(_) => code::LONG_ARRAY,
            Self::FloatArray(_) => code::FLOAT_ARRAY,
            Self::DoubleArray(_) => code::DOUBLE_ARRAY,
            Self::CharArray(_) => code::CHAR_ARRAY,
            Self::BoolArray(_) => code::BOOL_ARRAY,
            Self::Array { element_code, .. } => code::array_of(*element_code).unwrap_or(code::OBJECT_ARRAY),
            Self::ObjectArray { .. } => code::OBJECT_ARRAY,
            Self::EnumArray { .. } => code::ENUM_ARRAY,
            Self::Collection { .. } => code::COLLECTION,
            Self::Map { .. } => code::MAP,
            Self::Enum(_) => code::ENUM,
            Self::Object(_) => code::OBJECT,
            Self::Class(_) => code::CLASS,
            Self::Proxy { .. } => code::PROXY,
            Self::Opaque(_) => code::OPTIMIZED,
            Self::Cycle(_) => code::HANDLE,
        }
    }
}
