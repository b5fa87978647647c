//! Datums: their order, their conversions and their bytes.

use bigdecimal::{BigDecimal, RoundingMode};
use firesteel_binary::Value;
use firesteel_sql_api::SqlType::{self, *};
use firesteel_sql_api::{ColumnType, ErrorKind};
use firesteel_sql_rows::{Datum, Decimal as Number};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const HOUR: i64 = 3_600_000;

pub fn text(text: &str) -> Datum<'_> {
    Datum::Varchar(text.into())
}

pub fn of(sql: SqlType, spelled: &str) -> Datum<'static> {
    text(spelled).convert(sql.into()).unwrap().into_owned()
}

pub fn hex(digits: &str) -> Vec<u8> {
    let Datum::Binary(bytes) = of(Binary, digits) else { panic!() };
    bytes.into()
}

fn decoded(value: &Value) -> Datum<'static> {
    Datum::decode(&value.encode(|_| None).unwrap().bytes).unwrap().into_owned()
}

fn decimal(precision: u32, scale: u32) -> ColumnType {
    ColumnType { sql: Decimal, precision: Some(precision), scale: Some(scale) }
}

fn sort_key(datum: &Datum) -> Vec<u8> {
    let mut key = Vec::new();
    datum.write_sort_key(&mut key);
    key
}

fn cell(datum: &Datum, ty: ColumnType) -> Vec<u8> {
    let mut cell = Vec::new();
    datum.write_cell(ty, &mut cell);
    cell
}

#[test]
fn sort_keys_sort_as_their_values_and_end_by_themselves() {
    let rising = [
        (Int, &["-2147483648", "-1", "0", "255", "256", "2147483647"][..]),
        (BigInt, &["-9223372036854775808", "-1", "0", "9223372036854775807"]),
        (Double, &["-Infinity", "-2", "-1e-300", "0", "1e-300", "2", "Infinity", "NaN"]),
        (Decimal, &["-1e50", "-10.5", "-10", "-9.99", "-0.001", "0", "0.001", "0.01", "1", "1.01", "10", "1e50"]),
        (Varchar, &["", "\0", "\0\0", "a", "a\0", "a\0b", "a\u{1}", "ab", "é"]),
        (Date, &["1969-12-31", "1970-01-01", "2024-02-29"]),
    ];
    for (sql, values) in rising {
        let values: Vec<_> = [Datum::Null].into_iter().chain(values.iter().map(|it| of(sql, it))).collect();
        for (low, high) in values.iter().zip(&values[1..]) {
            assert!(low < high && sort_key(low) < sort_key(high), "{low} and {high}");
            assert!(!sort_key(high).starts_with(&sort_key(low)), "{low} and {high}");
        }
    }
    assert_eq!(sort_key(&Datum::Double(-0.0)), sort_key(&Datum::Double(0.0)));
    assert_eq!(sort_key(&of(Decimal, "1.500")), sort_key(&of(Decimal, "15e-1")));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn decimals_agree_with_bigdecimal(
        texts in prop::array::uniform2("-?[0-9]{1,24}(\\.[0-9]{0,22}0{0,3})?(e-?[0-9])?"),
        scale in 0..30,
    ) {
        let [own, other] = texts.each_ref().map(|text| text.parse::<Number>().unwrap());
        let [big, other_big] = texts.each_ref().map(|text| text.parse::<BigDecimal>().unwrap());
        prop_assert_eq!(own.cmp(&other), big.cmp(&other_big));
        prop_assert_eq!(sort_key(&Datum::Decimal(own.clone())).cmp(&sort_key(&Datum::Decimal(other))), big.cmp(&other_big));
        prop_assert_eq!(own.rounded(scale).to_big(), big.with_scale_round(scale.into(), RoundingMode::HalfUp));
        prop_assert_eq!(own.trimmed().to_string().parse::<BigDecimal>().unwrap(), big);
        prop_assert_eq!(own.to_f64(), texts[0].parse::<f64>().unwrap());
        let java = Value::Decimal(texts[0].parse().unwrap()).encode(|_| None).unwrap().bytes;
        let mut bytes = Vec::new();
        Datum::Decimal(own.clone()).encode(&mut bytes);
        prop_assert_eq!(&bytes, &java);
        prop_assert_eq!(Datum::decode(&java).unwrap(), Datum::Decimal(own));
    }
}

#[test]
fn conversions_round_parse_and_refuse_overflow() {
    let shown = |datum: Datum, to: ColumnType| datum.convert(to).map(|it| it.to_string()).map_err(|error| error.kind);
    assert_eq!(shown(Datum::Double(2.5), Int.into()), Ok("3".into()));
    assert_eq!(shown(text(" -2.5 "), Int.into()), Ok("-3".into()));
    assert_eq!(shown(Datum::Double(0.1), decimal(5, 3)), Ok("0.100".into()));
    assert_eq!(shown(Datum::Double(1e10), Varchar.into()), Ok("1.0E10".into()));
    assert_eq!(shown(text("2020-3-4T05:06:07.25+02:00"), Timestamp.into()), Ok("2020-03-04 03:06:07.25".into()));
    assert_eq!(shown(text("yes"), Boolean.into()), Ok("TRUE".into()));
    for (datum, to) in [
        (Datum::BigInt(1 << 31), Int.into()),
        (Datum::Double(f64::NAN), Int.into()),
        (Datum::Double(1e300), Real.into()),
        (text("99.995"), decimal(4, 2)),
        (text("1e999999999"), Decimal.into()),
        (text("2023-02-29"), Date.into()),
        (text("24:00:00"), Time.into()),
        (Datum::Int(1), Uuid.into()),
    ] {
        assert_eq!(shown(datum.clone(), to), Err(ErrorKind::Conversion), "{datum} to {to}");
    }
}

#[test]
fn a_value_is_narrowed_only_to_one_that_equals_it() {
    assert_eq!(Datum::BigInt(5).exactly(Int.into()), Some(Datum::Int(5)));
    assert_eq!(Datum::Double(5.0).exactly(Int.into()), Some(Datum::Int(5)));
    assert_eq!(Datum::Double(19.99).exactly(decimal(5, 2)), Some(of(Decimal, "19.99")));
    assert_eq!(text("5").exactly(BigInt.into()), Some(Datum::BigInt(5)));
    assert_eq!(text("2020-03-04").exactly(Date.into()), Some(of(Date, "2020-03-04")));
    assert_eq!(text("10:30").exactly(Time.into()), Some(of(Time, "10:30:00")));
    for (datum, to) in [
        (Datum::Double(5.5), Int.into()),
        (Datum::BigInt(1 << 40), Int.into()),
        (Datum::BigInt((1 << 53) + 1), Double.into()),
        (Datum::Double(1e18), BigInt.into()),
        (of(Decimal, "1.234"), decimal(5, 2)),
        (Datum::Int(2), Boolean.into()),
        (Datum::Int(5), Varchar.into()),
        (text("5.5"), Int.into()),
        (text("2020-03-04 00:00:01"), Date.into()),
    ] {
        assert_eq!(datum.exactly(to), None, "{datum} to {to}");
    }
}

#[test]
fn a_date_keeps_its_day_in_every_zone_and_its_instant_as_a_timestamp() {
    let midnight = 18_325 * 24 * HOUR;
    for quarters in -40..56 {
        let sent = midnight - quarters * HOUR / 4;
        let date = decoded(&Value::Date(sent));
        assert_eq!(date.to_string(), "2020-03-04", "{quarters} quarter hours east");
        assert_eq!(date.exactly(Timestamp.into()), Some(Datum::Timestamp(sent * 1000)));
        assert_eq!(cell(&date, Date.into())[1..], (midnight + 10 * HOUR).to_le_bytes());
    }
    assert_eq!(decoded(&Value::Date(midnight + 20 * HOUR + 1)), of(Timestamp, "2020-03-04 20:00:00.001"));
}

#[test]
fn a_decimal_cell_has_the_declared_scale_or_no_trailing_zeros() {
    let shown = |spelled, ty| Datum::decode(&cell(&of(Decimal, spelled), ty)).unwrap().to_string();
    assert_eq!(shown("2.4", decimal(11, 5)), "2.40000");
    assert_eq!(shown("1.5", decimal(50, 3)), "1.500");
    assert_eq!(shown("2.400", Decimal.into()), "2.4");
    assert_eq!(shown("1e3", Decimal.into()), "1000");
}
