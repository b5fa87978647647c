//! The type that a cache names for its keys or its values, and which values are of that type.

use crate::code::kind;
use crate::object::{TREE_MAP, TREE_SET, UNREGISTERED_TYPE};
use crate::{Object, Reader, code, name_id, object_type_id, wrap};

/// Each type that has a code of its own: its Java class, then other names for it. A class also goes by its simple name.
const BUILT_IN: [(u8, &str, &[&str]); 18] = [
    (code::BYTE, "java.lang.Byte", &[]),
    (code::SHORT, "java.lang.Short", &[]),
    (code::INT, "java.lang.Integer", &["int"]),
    (code::LONG, "java.lang.Long", &[]),
    (code::FLOAT, "java.lang.Float", &[]),
    (code::DOUBLE, "java.lang.Double", &[]),
    (code::CHAR, "java.lang.Character", &["char"]),
    (code::BOOL, "java.lang.Boolean", &["bool"]),
    (code::STRING, "java.lang.String", &[]),
    (code::UUID, "java.util.UUID", &[]),
    (code::DATE, "java.util.Date", &["java.sql.Date"]),
    (code::DECIMAL, "java.math.BigDecimal", &["decimal"]),
    (code::TIMESTAMP, "java.sql.Timestamp", &[]),
    (code::TIME, "java.sql.Time", &[]),
    (code::CLASS, "java.lang.Class", &[]),
    (code::ENUM, "java.lang.Enum", &[]),
    (code::COLLECTION, "java.util.Collection", &["List", "Set", "ArrayList", "LinkedList", "HashSet", "LinkedHashSet"]),
    (code::MAP, "java.util.Map", &["HashMap", "LinkedHashMap"]),
];

/// In the order of their type codes: the name in Java's source, and the letter in the name of an array's class.
const PRIMITIVES: [(&str, &str); 8] = [
    ("byte", "B"),
    ("short", "S"),
    ("int", "I"),
    ("long", "J"),
    ("float", "F"),
    ("double", "D"),
    ("char", "C"),
    ("boolean", "Z"),
];

/// Ignite's own classes, whose ids do not come from their names.
const PREDEFINED: [(&str, i32); 3] =
    [("IgniteUuid", 63), ("org.apache.ignite.lang.IgniteUuid", 63), ("org.apache.ignite.lang.IgniteBiTuple", 61)];

const SET_KINDS: [i8; 3] = [kind::OTHER_SET, kind::HASH_SET, kind::LINKED_HASH_SET];

/// The type of a typed cache's keys, or of its values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeclaredType {
    anything: bool,
    code: Option<u8>,
    /// Of a collection, unless it may be either a set or a list.
    is_set: Option<bool>,
    /// Of complex objects and enums.
    type_ids: Vec<i32>,
    /// Of the elements of an object array or enum array.
    element_id: Option<i32>,
    /// Java serializes many classes of the JDK under the name of a stand-in, so there is no telling them apart.
    any_opaque: bool,
    /// The hash of the class name by which an opaque value says what it is.
    opaque_id: i32,
}

fn built_in(name: &str) -> Option<u8> {
    let in_java_util = name.get(..10).is_some_and(|package| package.eq_ignore_ascii_case("java.util."));
    let found = BUILT_IN.iter().find(|(_, class, others)| {
        let simple = class.rsplit('.').next().unwrap_or(class);
        [*class, simple].iter().chain(*others).any(|known| known.eq_ignore_ascii_case(name))
            || in_java_util && others.iter().any(|known| known.eq_ignore_ascii_case(&name[10..]))
    });
    found.map(|(code, ..)| *code)
}

fn is_object(name: &str) -> bool {
    ["java.lang.Object", "Object"].iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl DeclaredType {
    /// Takes the name of a Java class, a short name such as `string` in any case, or the name of a binary type.
    pub fn named(name: &str) -> Self {
        let name = name.trim();
        // Java forgets type arguments, and so do we.
        let name = name.split_once('<').filter(|_| name.ends_with('>')).map_or(name, |(raw, _)| raw);
        let element = name.strip_suffix("[]").or_else(|| name.strip_prefix("[L")?.strip_suffix(';'));
        if let Some(element) = element.or(name.strip_prefix('[')) {
            return Self::array_of(element);
        }
        let code = built_in(name);
        let lower = name.to_ascii_lowercase();
        let is_set = match code {
            Some(code::COLLECTION) if !lower.ends_with("collection") => Some(lower.ends_with("set")),
            _ => None,
        };
        let stand_in = match (lower.trim_start_matches("java.util."), PREDEFINED.iter().find(|pair| pair.0 == name)) {
            ("collection" | "set" | "sortedset" | "navigableset" | "treeset", _) => Some(name_id(TREE_SET)),
            ("map" | "sortedmap" | "navigablemap" | "treemap", _) => Some(name_id(TREE_MAP)),
            (_, predefined) => predefined.map(|pair| pair.1),
        };
        Self {
            anything: is_object(name),
            code: code.or((name == "org.apache.ignite.binary.BinaryObject").then_some(code::OBJECT)),
            is_set,
            type_ids: [name_id(name)].into_iter().chain(stand_in).collect(),
            element_id: None,
            any_opaque: match code {
                Some(code::COLLECTION | code::MAP | code::CLASS) => true,
                Some(_) => false,
                None => name.starts_with("java."),
            },
            opaque_id: crate::string_hash(name),
        }
    }

    fn array_of(element: &str) -> Self {
        let primitive = PRIMITIVES.iter().position(|&(name, letter)| element == name || element == letter);
        let element_code = built_in(element);
        let code = primitive.map(|index| code::BYTE_ARRAY + index as u8).or(element_code.and_then(code::array_of));
        // A built-in class has its code as its id. What an array of arrays says of its elements is no help.
        let element_id = match element_code {
            _ if is_object(element) || element.contains('[') => code::ANY_OBJECT,
            Some(code) => code.into(),
            None => name_id(element),
        };
        Self { code, element_id: code.is_none().then_some(element_id), ..Self::default() }
    }

    /// The type code of its values, if it is a built-in type.
    pub fn code(&self) -> Option<u8> {
        self.code
    }

    /// Whether a value is of this type. Elements and fields are not looked at.
    #[inline]
    pub fn admits(&self, value: &[u8]) -> bool {
        let is_plainly_it = |code| Some(code) == self.code && self.is_set.is_none();
        self.anything || value.first().is_some_and(|&code| is_plainly_it(code) || self.admits_class(code, value))
    }

    fn admits_class(&self, code: u8, value: &[u8]) -> bool {
        match code {
            code::WRAPPED => wrap::open_envelope(value).is_ok_and(|(buffer, root)| self.admits(&buffer[root..])),
            code::COLLECTION => value.get(5).is_some_and(|&kind| match kind.cast_signed() {
                kind::OTHER => self.is_set.is_some(),
                kind => self.is_set == Some(SET_KINDS.contains(&kind)),
            }),
            code::BINARY_ENUM if self.code == Some(code::ENUM) => true,
            code::OBJECT | code::ENUM | code::BINARY_ENUM => {
                class_of(value).is_some_and(|(id, _)| self.type_ids.contains(&id))
            }
            code::OBJECT_ARRAY | code::ENUM_ARRAY => self.element_id.is_some_and(|declared| {
                declared == code::ANY_OBJECT || class_of(value).is_some_and(|(id, _)| id == declared)
            }),
            code::OPTIMIZED => self.any_opaque || opaque_id(value).is_some_and(|id| id == self.opaque_id),
            _ => false,
        }
    }
}

/// The type id that an object, an enum or an array of either states, and its class name if it spells that out instead.
fn class_of(value: &[u8]) -> Option<(i32, Option<&str>)> {
    let spelled = match object_type_id(value) {
        Some(UNREGISTERED_TYPE) => Object::parse(value).ok()?.class_name?,
        Some(id) => return Some((id, None)),
        None => {
            let mut reader = Reader::at(value, 1).ok()?;
            match reader.i32().ok()? {
                UNREGISTERED_TYPE => reader.string().ok()?,
                id => return Some((id, None)),
            }
        }
    };
    Some((name_id(spelled), Some(spelled)))
}

/// After its length, an opaque value has a byte for how it was serialized and then the hash of its class name.
fn opaque_id(value: &[u8]) -> Option<i32> {
    let mut reader = Reader::at(value, 6).ok()?;
    match reader.i32().ok()? {
        UNREGISTERED_TYPE => {
            let length = reader.i16().ok()?.cast_unsigned();
            str::from_utf8(reader.take(length.into()).ok()?).ok().map(crate::string_hash)
        }
        id => Some(id),
    }
}

/// Names the type of a value, for a message. `name_of` finds a binary type's name by its id.
pub fn describe_type(value: &[u8], name_of: impl Fn(i32) -> Option<String>) -> String {
    let value = wrap::open_envelope(value).map_or(value, |(buffer, root)| &buffer[root..]);
    let class = |code| BUILT_IN.iter().find(|(known, ..)| *known == code).map(|(_, class, _)| (*class).to_owned());
    let stated = || match class_of(value) {
        Some((id, _)) if id == name_id(TREE_MAP) => "java.util.TreeMap".to_owned(),
        Some((id, _)) if id == name_id(TREE_SET) => "java.util.TreeSet".to_owned(),
        Some((_, Some(spelled))) => spelled.chars().take(200).collect(),
        Some((code::ANY_OBJECT, _)) | None => "java.lang.Object".to_owned(),
        Some((id, _)) => {
            name_of(id).or_else(|| class(id.try_into().ok()?)).unwrap_or_else(|| format!("binary type {id}"))
        }
    };
    match value.first().copied().unwrap_or(code::NULL) {
        code::NULL => "null".to_owned(),
        code::COLLECTION if value.get(5).is_some_and(|kind| SET_KINDS.contains(&kind.cast_signed())) => {
            "java.util.Set".to_owned()
        }
        code::COLLECTION => "java.util.List".to_owned(),
        code::OBJECT | code::ENUM | code::BINARY_ENUM => stated(),
        code::OBJECT_ARRAY | code::ENUM_ARRAY => stated() + "[]",
        code @ code::BYTE_ARRAY..=code::BOOL_ARRAY => {
            format!("{}[]", PRIMITIVES[usize::from(code - code::BYTE_ARRAY)].0)
        }
        code::OPTIMIZED => "a serialized Java object".to_owned(),
        code::PROXY => "java.lang.reflect.Proxy".to_owned(),
        code => match code::element_of(code).and_then(class) {
            Some(element) => element + "[]",
            None => class(code).unwrap_or_else(|| format!("type code {code}")),
        },
    }
}
