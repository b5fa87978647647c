//! The expected numbers are what Java 17 prints.

use firesteel_binary::{code, name_id, schema_id, string_hash, value_hash};

use crate::model::{coded, count, decimal, int, string};

#[test]
fn ids_are_ignites() {
    assert_eq!(string_hash("myCache"), 1_482_644_790);
    assert_eq!(name_id("Person"), -991_716_523);
    assert_eq!(name_id("İΣÄ𐐀"), 127_648_073);
    assert_eq!(schema_id(["id", "name"].map(name_id)), 970_781_171);
}

#[test]
fn values_hash_as_in_java() {
    let millis = 1_700_000_000_123_i64.to_le_bytes();
    let uuid = [0xF81D_4FAE_7DEC_11D0_u64, 0xA765_00A0_C91E_6BF6].map(u64::to_le_bytes);
    let large = [0x82, 0x9D, 0x42, 0xB6, 0x4E, 0x76, 0x71, 0x42, 0x44, 0xCD];
    let cases = [
        (coded(code::BYTE, &[&(-7_i8).to_le_bytes()]), -7),
        (coded(code::SHORT, &[&(-300_i16).to_le_bytes()]), -300),
        (coded(code::CHAR, &[&0xFFEE_u16.to_le_bytes()]), 65_518),
        (int(i32::MIN), i32::MIN),
        (coded(code::LONG, &[&(-1_099_511_627_781_i64).to_le_bytes()]), 260),
        (coded(code::FLOAT, &[&1.5_f32.to_le_bytes()]), 1_069_547_520),
        (coded(code::DOUBLE, &[&(-std::f64::consts::PI).to_le_bytes()]), -1_806_889_757),
        (coded(code::DOUBLE, &[&[0xFF; 8]]), 2_146_959_360),
        (vec![code::BOOL, 1], 1231),
        (vec![code::BOOL, 0], 1237),
        (string("myCache"), 1_482_644_790),
        (string("größe 🔑"), 175_603_939),
        (coded(code::UUID, &[&uuid[0], &uuid[1]]), -343_263_960),
        (coded(code::DATE, &[&millis]), -807_048_720),
        (coded(code::TIME, &[&millis]), -807_048_720),
        (coded(code::TIMESTAMP, &[&millis, &count(456)]), -807_048_720),
        (decimal(0, &[0]), 0),
        (decimal(2, &[100]), 3102),
        (decimal(0, &[0x80, 0x80]), -3968),
        (decimal(-9, &[4]), 115),
        (decimal(1, &large), -647_166_475),
        (coded(code::ENUM, &[&count(5), &count(2)]), 157),
        (coded(code::BYTE_ARRAY, &[&count(2), &[1, 0xFE]]), 990),
    ];
    for (value, hash) in cases {
        assert_eq!(value_hash(&value), Ok(hash), "{value:?}");
    }
}
