use firesteel_binary::{Object, Reader, canonical_key, code, fuzz, unwrap, values_equal, write_wrapped};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::java::written;
use crate::model::{CANONICAL, Style, Tree, envelope, handle, list, object, registered_type, seeded, styles, trees};

fn wrapped(value: &[u8]) -> Vec<u8> {
    let mut out = vec![0xEE];
    write_wrapped(&mut out, value);
    out.split_off(1)
}

/// Bytes that mostly are small numbers and type codes, so that the walk gets somewhere.
fn likely_bytes() -> impl Strategy<Value = u8> {
    prop_oneof![3 => Just(0), 4 => 1..40_u8, 1 => 101..104_u8, 1 => any::<u8>()]
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_walk_finds_the_end_of_a_value_and_of_no_part_of_it(tree in trees(), style in styles(), cut: Index) {
        let value = tree.write(style);
        let followed = [&value[..], &[code::INT, 1, 2]].concat();
        prop_assert_eq!(Reader::new(&followed).value(), Ok(&value[..]));
        prop_assert!(Reader::new(&value[..cut.index(value.len())]).value().is_err());
    }

    #[test]
    fn a_key_takes_one_form_whoever_wrote_it(tree in trees(), style in styles()) {
        let expected = tree.write(CANONICAL);
        for sent in [tree.write(style), tree.write_with(style, |object| envelope(&object, 0))] {
            prop_assert_eq!(&*canonical_key(&sent).unwrap(), &expected[..]);
            prop_assert!(values_equal(&sent, &expected));
        }
    }

    #[test]
    fn different_values_stay_different(a in trees(), b in trees(), style in styles()) {
        prop_assert_eq!(values_equal(&a.write(style), &b.write(CANONICAL)), a.write(CANONICAL) == b.write(CANONICAL));
    }

    #[test]
    fn every_field_is_found(fields in vec(trees(), 0..5), style in styles(), raw in vec(any::<u8>(), 0..3)) {
        let written = Tree::Object { fields: fields.clone(), raw }.write(style);
        let (object, ty) = (Object::parse(&written).unwrap(), style.compact.then(registered_type));
        for (id, field) in (1..).zip(&fields) {
            prop_assert_eq!(object.field(id, ty.as_ref()).unwrap().map(<[u8]>::to_vec), Some(field.write(style)));
        }
        prop_assert_eq!(object.field(99, ty.as_ref()), Ok(None));
    }

    #[test]
    fn replies_wrap_each_outermost_object(tree in trees(), style in styles()) {
        let stored = tree.write(style);
        // Raw data may hide handles, which envelopes between the elements would break.
        let as_it_is = tree.has_raw_data() && !matches!(tree, Tree::Object { .. });
        let expected = if as_it_is { stored.clone() } else { tree.write_with(style, |object| envelope(&object, 0)) };
        prop_assert_eq!(wrapped(&stored), expected);
    }

    #[test]
    fn a_value_is_cut_out_of_a_larger_buffer(before in trees(), tree in trees(), style in styles()) {
        let style = Style { compact: style.compact, ..CANONICAL };
        let (before, value) = (before.write(style), tree.write(style));
        let sent = envelope(&[&before[..], &value, &before].concat(), before.len());
        prop_assert_eq!(&*unwrap(&sent).unwrap(), &value[..]);
    }
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in vec(likely_bytes(), 0..64)) {
        fuzz::value(&bytes);
    }

    #[test]
    fn mutated_values_of_java_never_panic(sample: Index, mutations in vec((any::<Index>(), likely_bytes()), 1..4)) {
        let names = ["scalars", "arrays", "built", "cycle", "shared", "raw", "tree-map"];
        let mut bytes = written(names[sample.index(names.len())]);
        for (at, byte) in mutations {
            *at.get_mut(&mut bytes) = byte;
            fuzz::value(&bytes);
        }
    }

    #[test]
    fn mutated_values_never_panic(
        tree in trees().prop_filter("too large to be worth it", |tree| tree.write(CANONICAL).len() < 2000),
        style in styles(),
        shape in 0..3,
        mutations in vec((any::<Index>(), likely_bytes()), 1..4),
    ) {
        let value = tree.write(style);
        let referrer = object(style, &[&handle(24 + value.len())], &[]);
        let mut bytes = match shape {
            0 => value,
            1 => list(&[&value, &referrer]),
            _ => envelope(&[&value[..], &referrer].concat(), value.len()),
        };
        for (at, byte) in mutations {
            *at.get_mut(&mut bytes) = byte;
            fuzz::value(&bytes);
        }
    }
}
