use firesteel_binary::{DeclaredType, code, describe_type, name_id};

use crate::java::written;
use crate::model::{coded, count, decimal, int, string};

/// A value, how it is described, and names of its type.
fn samples() -> Vec<(Vec<u8>, &'static str, &'static [&'static str])> {
    let empty = |code| coded(code, &[&count(0)]);
    vec![
        (int(1), "java.lang.Integer", &["int", "INT", "Integer", " integer "]),
        (coded(code::LONG, &[&[0; 8]]), "java.lang.Long", &["long"]),
        (vec![code::BOOL, 1], "java.lang.Boolean", &["boolean", "bool"]),
        (string("a"), "java.lang.String", &["string", "STRING"]),
        (coded(code::UUID, &[&[0; 16]]), "java.util.UUID", &["uuid"]),
        (coded(code::TIMESTAMP, &[&[0; 12]]), "java.sql.Timestamp", &["timestamp"]),
        (decimal(0, &[1]), "java.math.BigDecimal", &["BigDecimal", "decimal"]),
        (empty(code::BYTE_ARRAY), "byte[]", &["[B"]),
        (empty(code::LONG_ARRAY), "long[]", &["[J"]),
        (empty(code::STRING_ARRAY), "java.lang.String[]", &["[Ljava.lang.String;", "string[]"]),
        (written("integer-array"), "java.lang.Integer[]", &["[Ljava.lang.Integer;"]),
        (written("link-array"), "fixture.Link[]", &["[Lfixture.Link;"]),
        (written("scalars"), "java.util.List", &["list", "java.util.ArrayList", "List<Map<String, Long>>"]),
        (written("hash-set"), "java.util.Set", &["HashSet"]),
        (coded(code::MAP, &[&count(0), &[1]]), "java.util.Map", &["java.util.HashMap"]),
        (written("cycle"), "fixture.Link", &["FIXTURE.LINK"]),
        (written("built"), "fixture.Order", &[]),
        (written("enum"), "fixture.Color", &["java.lang.Enum"]),
    ]
}

#[test]
fn a_type_admits_its_own_values_and_no_others() {
    let name_of = |id| samples().iter().map(|sample| sample.1.to_owned()).find(|name| name_id(name) == id);
    for (value, description, other_names) in samples() {
        assert_eq!(describe_type(&value, name_of), description);
        assert!(DeclaredType::named("java.lang.Object").admits(&value));
        for name in other_names.iter().chain([&description]) {
            let declared = DeclaredType::named(name);
            let admitted: Vec<_> = samples().into_iter().filter(|sample| declared.admits(&sample.0)).collect();
            assert_eq!(admitted.iter().map(|sample| sample.1).collect::<Vec<_>>(), [description], "{name}");
        }
    }
    assert_eq!(describe_type(&written("cycle"), |_| None), format!("binary type {}", name_id("fixture.Link")));
}

#[test]
fn what_java_writes_in_another_form_is_still_of_its_class() {
    for (sample, admitting, refusing) in [
        ("binary-enum", "fixture.Color", "fixture.Link"),
        ("externalizable", "fixture.Ext", "fixture.Link"),
        ("tree-map", "java.util.Map", "java.util.Set"),
        ("tree-map", "java.util.TreeMap", "java.util.TreeSet"),
        ("tree-set", "java.util.Collection", "java.util.List"),
        ("list-of", "java.util.List", "fixture.Ext"),
        ("as-list", "java.util.List", "java.lang.String"),
        ("local-date", "java.time.LocalDate", "java.util.Date"),
        ("big-integer", "java.math.BigInteger", "java.math.BigDecimal"),
        ("sql-date", "java.sql.Date", "java.sql.Time"),
        ("class", "java.lang.Class", "int"),
        ("ignite-uuid", "org.apache.ignite.lang.IgniteUuid", "java.util.UUID"),
        ("link-array", "java.lang.Object[]", "fixture.Link"),
        ("hierarchy", "org.apache.ignite.binary.BinaryObject", "fixture.Parent"),
    ] {
        assert!(DeclaredType::named(admitting).admits(&written(sample)), "{sample}");
        assert!(!DeclaredType::named(refusing).admits(&written(sample)), "{sample}");
    }
}
