//! Values as trees, and a writer for them that shares no code with the crate's own.

use firesteel_binary::{BinaryType, Schema, code, schema_id};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(27), failure_persistence: None, ..ProptestConfig::default() }
}

/// The id of the name `T`.
pub const TYPE_ID: i32 = 116;

#[derive(Clone, Debug)]
pub enum Tree {
    /// Written as it stands.
    Leaf(Vec<u8>),
    List(Vec<Tree>),
    Map(Vec<(Tree, Tree)>),
    /// The ids of the fields count from 1.
    Object {
        fields: Vec<Tree>,
        raw: Vec<u8>,
    },
}

/// The choices in which clients differ.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub compact: bool,
    pub least_offset_bytes: usize,
    pub unsigned_hash: bool,
    pub empty_schema_id: i32,
}

pub const CANONICAL: Style = Style { compact: true, least_offset_bytes: 1, unsigned_hash: false, empty_schema_id: 0 };
pub const FULL_FOOTERS: Style = Style { compact: false, ..CANONICAL };

pub fn count(count: usize) -> [u8; 4] {
    (count as i32).to_le_bytes()
}

pub fn coded(code: u8, parts: &[&[u8]]) -> Vec<u8> {
    [&[code][..], &parts.concat()].concat()
}

pub fn int(value: i32) -> Vec<u8> {
    coded(code::INT, &[&value.to_le_bytes()])
}

pub fn string(text: &str) -> Vec<u8> {
    coded(code::STRING, &[&count(text.len()), text.as_bytes()])
}

pub fn decimal(scale: i32, magnitude: &[u8]) -> Vec<u8> {
    coded(code::DECIMAL, &[&scale.to_le_bytes(), &count(magnitude.len()), magnitude])
}

pub fn handle(distance: usize) -> Vec<u8> {
    coded(code::HANDLE, &[&count(distance)])
}

pub fn list(elements: &[&[u8]]) -> Vec<u8> {
    coded(code::COLLECTION, &[&count(elements.len()), &[1], &elements.concat()])
}

pub fn envelope(buffer: &[u8], root: usize) -> Vec<u8> {
    coded(code::WRAPPED, &[&count(buffer.len()), buffer, &count(root)])
}

/// An object of fields that are written already.
pub fn object(style: Style, fields: &[&[u8]], raw: &[u8]) -> Vec<u8> {
    let offsets: Vec<usize> = (0..fields.len()).map(|index| 24 + fields[..index].concat().len()).collect();
    let data = [&fields.concat(), raw].concat();
    let raw_offset = 24 + data.len() - raw.len();
    let fits =
        |bytes: &usize| *bytes >= style.least_offset_bytes && offsets.iter().all(|offset| offset >> (8 * bytes) == 0);
    let width = [1, 2, 4].into_iter().find(fits).unwrap();

    let mut flags: u16 = 1 + if style.compact { 32 } else { 0 } + if raw.is_empty() { 0 } else { 4 };
    let mut footer = Vec::new();
    for (id, offset) in (1_i32..).zip(&offsets) {
        flags |= 2 | [0, 8, 16, 0, 0][width];
        footer.extend(if style.compact { vec![] } else { id.to_le_bytes().to_vec() });
        footer.extend(&count(*offset)[..width]);
    }
    if !fields.is_empty() && !raw.is_empty() {
        footer.extend(count(raw_offset));
    }
    let term = |byte: u8| if style.unsigned_hash { i32::from(byte) } else { i32::from(byte as i8) };
    let hash = data.iter().fold(1_i32, |hash, &byte| hash.wrapping_mul(31).wrapping_add(term(byte)));
    coded(
        code::OBJECT,
        &[
            &[1],
            &flags.to_le_bytes(),
            &TYPE_ID.to_le_bytes(),
            &hash.to_le_bytes(),
            &count(24 + data.len() + footer.len()),
            &if fields.is_empty() { style.empty_schema_id } else { schema_id(1..=fields.len() as i32) }.to_le_bytes(),
            &count(if fields.is_empty() { raw_offset } else { 24 + data.len() }),
            &data,
            &footer,
        ],
    )
}

/// The registered type of every object with up to eight fields.
pub fn registered_type() -> BinaryType {
    let schemas = (1..=8).map(|last| Schema { id: schema_id(1..=last), field_ids: (1..=last).collect() }).collect();
    BinaryType { id: TYPE_ID, schemas, ..BinaryType::default() }
}

impl Tree {
    pub fn write(&self, style: Style) -> Vec<u8> {
        self.write_with(style, |object| object)
    }

    /// `finish` is applied to each object that is not inside another.
    pub fn write_with(&self, style: Style, finish: fn(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
        match self {
            Self::Leaf(bytes) => bytes.clone(),
            Self::List(elements) => {
                let elements: Vec<_> = elements.iter().map(|element| element.write_with(style, finish)).collect();
                list(&elements.iter().map(Vec::as_slice).collect::<Vec<_>>())
            }
            Self::Map(pairs) => {
                let parts = pairs.iter().flat_map(|(key, value)| [key, value]);
                let parts: Vec<u8> = parts.flat_map(|part| part.write_with(style, finish)).collect();
                coded(code::MAP, &[&count(pairs.len()), &[2], &parts])
            }
            Self::Object { fields, raw } => {
                let fields: Vec<_> = fields.iter().map(|field| field.write(style)).collect();
                finish(object(style, &fields.iter().map(Vec::as_slice).collect::<Vec<_>>(), raw))
            }
        }
    }

    pub fn has_raw_data(&self) -> bool {
        match self {
            Self::Leaf(_) => false,
            Self::List(elements) => elements.iter().any(Self::has_raw_data),
            Self::Map(pairs) => pairs.iter().any(|(key, value)| key.has_raw_data() || value.has_raw_data()),
            Self::Object { fields, raw } => !raw.is_empty() || fields.iter().any(Self::has_raw_data),
        }
    }
}

/// One value of each type that holds no objects, in canonical form.
pub fn leaves() -> Vec<Vec<u8>> {
    let mut leaves = vec![vec![code::BOOL, 1], string("größe"), decimal(-2, &[0x80, 0xFF])];
    let fixed = [(1, 1), (2, 2), (3, 4), (4, 8), (5, 4), (6, 8), (7, 2), (10, 16), (11, 8), (33, 12), (36, 8)];
    leaves.extend(fixed.map(|(code, size)| coded(code, &[&vec![0xA5; size]])));
    let bare_arrays = [(12, 1), (13, 2), (14, 4), (15, 8), (16, 4), (17, 8), (18, 2), (19, 1), (254, 1)];
    leaves.extend(bare_arrays.map(|(code, size)| coded(code, &[&count(3), &vec![1; 3 * size]])));
    for (array, element) in [(20, 9), (21, 10), (22, 11), (31, 30), (34, 33), (37, 36)] {
        let element = leaves.iter().find(|leaf| leaf[0] == element).unwrap();
        leaves.push(coded(array, &[&count(2), element, &[code::NULL]]));
    }
    for ty in [count(5).to_vec(), [&count(0), &string("a.Class")[..]].concat()] {
        let constant = coded(code::ENUM, &[&ty, &count(2)]);
        leaves.push(coded(code::ENUM_ARRAY, &[&ty, &count(2), &constant, &[code::NULL]]));
        leaves.push(coded(code::OBJECT_ARRAY, &[&ty, &count(2), &int(1), &[code::NULL]]));
        leaves.push(coded(code::PROXY, &[&count(2), &ty, &ty, &int(1)]));
        leaves.extend([constant, coded(code::CLASS, &[&ty])]);
    }
    leaves
}

pub fn trees() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![
        8 => proptest::sample::select(leaves()),
        4 => any::<i32>().prop_map(int),
        // Around the sizes at which offsets widen.
        3 => (200..260_usize).prop_map(|length| string(&"x".repeat(length))),
        1 => (65_480..65_540_usize).prop_map(|length| string(&"x".repeat(length))),
    ];
    leaf.prop_map(Tree::Leaf).prop_recursive(4, 24, 4, |tree| {
        let part = prop_oneof![6 => tree, 1 => Just(Tree::Leaf(vec![code::NULL]))];
        let raw = prop_oneof![4 => Just(Vec::new()), 1 => vec(any::<u8>(), 1..6)];
        prop_oneof![
            3 => (vec(part.clone(), 0..5), raw).prop_map(|(fields, raw)| Tree::Object { fields, raw }),
            1 => vec(part.clone(), 0..4).prop_map(Tree::List),
            1 => vec((part.clone(), part), 0..3).prop_map(Tree::Map),
        ]
    })
}

pub fn styles() -> impl Strategy<Value = Style> {
    (any::<bool>(), 1..=4_usize, any::<bool>(), prop_oneof![Just(0), Just(schema_id([]))]).prop_map(
        |(compact, least_offset_bytes, unsigned_hash, empty_schema_id)| Style {
            compact,
            least_offset_bytes,
            unsigned_hash,
            empty_schema_id,
        },
    )
}
