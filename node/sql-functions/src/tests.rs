//! What the cases in e2e/sql/dialect cannot show: any decimals, partial aggregates, frames, and plans sent elsewhere.

use std::sync::Arc;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Zero};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, Operator, WindowFrame, WindowFrameBound, WindowFrameUnits, col, lit};
use datafusion::physical_plan::collect;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use firesteel_sql_api::{Error, SqlType};
use firesteel_sql_rows::Datum;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::function::Takes;
use crate::types::{FREE, digits};
use crate::*;

fn context() -> SessionContext {
    // Small batches, and partial aggregation that gives up early, so that all of an accumulator is used.
    let config = SessionConfig::new()
        .with_target_partitions(3)
        .with_batch_size(20)
        .set_usize("datafusion.execution.skip_partial_aggregation_probe_rows_threshold", 10);
    SessionContext::from(install(SessionStateBuilder::new_with_default_features().with_config(config)).build())
}

/// Columns named a, b, c, with their rows dealt out to three partitions.
fn table(types: &[DataType], rows: &[Vec<Datum>]) -> DataFrame {
    let fields = types.iter().zip(["a", "b", "c"]).map(|(ty, name)| Field::new(name, ty.clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let batch = |rows: &[Vec<Datum>]| {
        let columns = types.iter().enumerate().map(|(n, ty)| {
            let mut builder = ColumnBuilder::of(ty, 0);
            rows.iter().for_each(|row| builder.push(row[n].borrowed()).unwrap());
            builder.finish()
        });
        RecordBatch::try_new(schema.clone(), columns.collect()).unwrap()
    };
    let partitions = rows.chunks(rows.len().div_ceil(3)).map(|rows| rows.chunks(20).map(batch).collect()).collect();
    context().read_table(Arc::new(MemTable::try_new(schema, partitions).unwrap())).unwrap()
}

/// Runs it in another session, as another node would, and gives its rows as text.
async fn run(query: DataFrame) -> Result<Vec<String>, Error> {
    let bytes = physical_plan_to_bytes(query.create_physical_plan().await.map_err(error)?).unwrap();
    let task = context().task_ctx();
    let batches = collect(physical_plan_from_bytes(&bytes, &task).unwrap(), task).await.map_err(error)?;
    let row = |batch: &RecordBatch, row| {
        batch.columns().iter().map(|column| datum_at(column, row).unwrap().to_string()).collect::<Vec<_>>().join(" ")
    };
    Ok(batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |n| row(batch, n))).collect())
}

fn number(text: &str) -> Datum<'static> {
    Datum::Decimal(text.parse().unwrap())
}

fn any_decimal(random: &mut StdRng) -> (DataType, BigDecimal) {
    let precision = random.random_range(1..=50);
    let ty = if random.random_ratio(1, 4) {
        FREE
    } else {
        types::decimal(precision, random.random_range(0..=precision.min(37)))
    };
    let (whole, scale) = digits(&ty);
    let scale = random.random_range(0..=scale);
    let written: String = (0..random.random_range(0..=whole + scale)).map(|_| random.random_range('0'..='9')).collect();
    let unscaled: BigInt = format!("{}0{written}", if random.random() { "-" } else { "" }).parse().unwrap();
    (ty, BigDecimal::new(unscaled, scale.into()))
}

#[test]
fn decimal_arithmetic_is_exact_or_fails_for_want_of_digits() {
    let (mut random, schema, mut failed) = (StdRng::seed_from_u64(6), DFSchema::empty(), 0);
    for _ in 0..1000 {
        let ((a_type, a), (b_type, b)) = (any_decimal(&mut random), any_decimal(&mut random));
        let typed = |value: &BigDecimal, ty| lit(builder::scalar_of(Datum::Decimal(value.clone().into()), ty).unwrap());
        for op in [Operator::Plus, Operator::Minus, Operator::Multiply, Operator::Divide, Operator::Modulo] {
            let expr = arithmetic(typed(&a, &a_type), op, typed(&b, &b_type), &schema).unwrap();
            let expected = match op {
                Operator::Plus => Some(&a + &b),
                Operator::Minus => Some(&a - &b),
                Operator::Multiply => Some(&a * &b),
                _ if b.is_zero() => None,
                Operator::Modulo => Some(&a % &b),
                _ => {
                    let scale = if a_type == FREE {
                        a.normalized().fractional_digit_count().max(0)
                    } else {
                        digits(&a_type).1.into()
                    };
                    let shift = BigDecimal::new(1.into(), -100);
                    let long = BigDecimal::new(
                        (&a * shift).with_scale(40).into_bigint_and_exponent().0
                            / b.with_scale(40).into_bigint_and_exponent().0,
                        100,
                    );
                    Some(long.with_scale_round((scale + 25).min(38), RoundingMode::HalfDown))
                }
            };
            let (whole, scale) = digits(&convert::type_of(&expr, &schema).unwrap());
            let fits = |it: &BigDecimal| {
                it.abs() < BigDecimal::new(1.into(), -i64::from(whole)) && it.with_scale(scale.into()) == *it
            };
            let case = format!("{a} {op} {b} in {a_type} and {b_type}");
            match expr.as_literal().map(|value| datum(value).unwrap()) {
                Some(Datum::Decimal(got)) => assert_eq!(Some(got.to_big()), expected, "{case}"),
                _ => {
                    assert!(expected.as_ref().is_none_or(|it| !fits(it) && whole >= 38), "{case}");
                    failed += 1;
                }
            }
        }
    }
    assert!((100..1500).contains(&failed), "{failed}");
}

#[test]
fn a_literal_takes_the_type_of_its_column_where_that_is_exact() {
    let compared = |ty: DataType, value: Datum| {
        let schema = DFSchema::try_from(Schema::new(vec![Field::new("a", ty, true)])).unwrap();
        let listed = in_list(col("a"), vec![literal(&value).unwrap()], &schema).unwrap();
        let Expr::BinaryExpr(both) = compare(literal(&value).unwrap(), Operator::Lt, col("a"), &schema).unwrap() else {
            panic!()
        };
        assert_eq!(listed, both.right.clone().in_list(vec![*both.left.clone()], false));
        (*both.right == col("a")).then(|| datum(both.left.as_literal().unwrap()).unwrap().to_string())
    };
    let text = |text: &'static str| Datum::Varchar(text.into());
    let price = DataType::Decimal128(10, 2);
    for (ty, value, narrowed) in [
        (DataType::Int32, Datum::BigInt(5), Some("5")),
        (DataType::Int32, Datum::Double(5.0), Some("5")),
        (DataType::Int8, text("5"), Some("5")),
        (DataType::Int32, Datum::Null, Some("NULL")),
        (DataType::Int32, Datum::BigInt(1 << 40), None),
        (DataType::Int32, number("1.5"), None),
        (DataType::Int32, text("1.5"), None),
        (price.clone(), Datum::Int(3), Some("3.00")),
        (price.clone(), Datum::Double(0.1), Some("0.10")),
        (price, number("0.125"), None),
        (FREE, number("0.125"), Some("0.125")),
        (DataType::Float64, Datum::Double(-0.0), Some("0.0")),
        (DataType::Date32, text("2020-01-02"), Some("2020-01-02")),
        (DataType::Date32, text("2020-01-02 03:00:00"), None),
        (DataType::Utf8, Datum::Int(1), None),
    ] {
        assert_eq!(compared(ty.clone(), value.clone()).as_deref(), narrowed, "{value} for {ty}");
    }
}

#[tokio::test]
async fn partial_aggregates_merge() {
    let mut random = StdRng::seed_from_u64(6);
    for (ty, groups) in [(DataType::Int32, 4), (DataType::Float64, 500), (DataType::Decimal128(35, 0), 500), (FREE, 4)]
    {
        let pairs: Vec<(i32, Option<i32>)> = (0..300)
            .map(|_| (random.random_range(0..groups), random.random_ratio(4, 5).then(|| random.random_range(-9..9))))
            .collect();
        let rows: Vec<_> = pairs.iter().map(|(a, b)| vec![Datum::Int(*a), b.map_or(Datum::Null, Datum::Int)]).collect();
        let input = table(&[DataType::Int32, ty], &rows);
        let schema = input.schema();
        let whole = |expr| cast(expr, SqlType::Int.into(), schema).unwrap();
        let calls = vec![
            aggregate("SUM", vec![col("b")], false, vec![], schema).unwrap().alias("total"),
            aggregate("SUM", vec![col("b")], true, vec![], schema).unwrap().alias("distinct"),
            aggregate("GROUP_CONCAT", vec![whole(col("b"))], true, vec![], schema).unwrap().alias("list"),
        ];
        let grouped = input.clone().aggregate(vec![col("a")], calls).unwrap();
        let whole = |name| cast(col(name), SqlType::Int.into(), grouped.schema()).unwrap().alias(name);
        let outputs = vec![col("a"), whole("total"), whole("distinct"), col("list")];
        let got = run(grouped.select(outputs).unwrap().sort_by(vec![col("a")]).unwrap()).await.unwrap();

        let expected = (0..groups).filter(|group| pairs.iter().any(|pair| pair.0 == *group)).map(|group| {
            let mut values: Vec<_> = pairs.iter().filter(|pair| pair.0 == group).filter_map(|pair| pair.1).collect();
            let total: i32 = values.iter().sum();
            values.sort_unstable();
            values.dedup();
            let list = values.iter().map(i32::to_string).collect::<Vec<_>>().join(",");
            if values.is_empty() {
                format!("{group} NULL NULL NULL")
            } else {
                format!("{group} {total} {} {list}", values.iter().sum::<i32>())
            }
        });
        assert_eq!(got, expected.collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn a_frame_forgets_what_has_left_it() {
    let values = [Some(1e20), Some(1.0), Some(1.0), None, Some(f64::INFINITY), Some(2.0), Some(4.0), None, None];
    let rows = (0..).zip(values).map(|(a, b)| vec![Datum::Int(a), b.map_or(Datum::Null, Datum::Double)]);
    let input = table(&[DataType::Int32, DataType::Float64], &rows.collect::<Vec<_>>());
    for (name, distinct, expected) in [
        ("SUM", false, "1.0E20 1.0E20 2.0 1.0 Infinity Infinity 6.0 4.0 NULL"),
        ("SUM", true, "1.0E20 1.0E20 1.0 1.0 Infinity Infinity 6.0 4.0 NULL"),
        ("AVG", false, "1.0E20 5.0E19 1.0 1.0 Infinity Infinity 3.0 4.0 NULL"),
        ("MAX", false, "1.0E20 1.0E20 1.0 1.0 Infinity Infinity 4.0 4.0 NULL"),
        ("BOOL_AND", false, "TRUE TRUE TRUE TRUE TRUE TRUE TRUE TRUE NULL"),
        ("VAR_POP", false, "0.0 2.5E39 0.0 0.0 0.0 NaN 1.0 0.0 NULL"),
        ("COUNT", true, "1 2 1 1 1 2 2 1 0"),
        ("GROUP_CONCAT", true, "1.0E20 1.0,1.0E20 1.0 1.0 Infinity 2.0,Infinity 2.0,4.0 4.0 NULL"),
    ] {
        let Expr::AggregateFunction(call) = aggregate(name, vec![col("b")], distinct, vec![], input.schema()).unwrap()
        else {
            panic!()
        };
        let mut window = WindowFunction::new(call.func, call.params.args);
        window.params.distinct = call.params.distinct;
        window.params.order_by = vec![col("a").sort(true, true)];
        let start = WindowFrameBound::Preceding(ScalarValue::UInt64(Some(1)));
        window.params.window_frame =
            WindowFrame::new_bounds(WindowFrameUnits::Rows, start, WindowFrameBound::CurrentRow);
        let framed =
            input.clone().window(vec![Expr::from(window).alias("w")]).unwrap().sort_by(vec![col("a")]).unwrap();
        assert_eq!(run(framed.select(vec![col("w")]).unwrap()).await.unwrap().join(" "), expected, "{name}");
    }
}

#[tokio::test]
async fn a_sum_past_the_widest_decimal_fails() {
    let input = table(&[FREE], &vec![vec![number(&"9".repeat(38))]; 2]);
    let sum = aggregate("SUM", vec![col("a")], false, vec![], input.schema()).unwrap();
    let failure = run(input.aggregate(vec![], vec![sum]).unwrap()).await.unwrap_err();
    assert!(failure.message.starts_with("Numeric value out of range"), "{failure}");
}

#[tokio::test]
async fn long_strings_for_many_rows_are_refused() {
    let input = table(&[DataType::Int32], &vec![vec![Datum::Int(1)]; 60]);
    let (long, schema) = (lit(16 << 20), input.schema());
    let per_row = arithmetic(col("a"), Operator::Multiply, long.clone(), schema).unwrap();
    for count in [long, per_row] {
        let spaces = call("SPACE", vec![count], schema).unwrap();
        let failure = run(input.clone().select(vec![spaces]).unwrap()).await.unwrap_err();
        assert!(failure.message.contains("more than 256 MiB for one batch"), "{failure}");
    }
}

/// Calls of literals are computed at once, so this runs every function.
#[test]
fn no_arguments_make_a_function_panic() {
    let texts = ["", "é😀x", "\\u12", "DAY", "NS", "YEAR", "WEEK", "-1", "9.9"].map(|text| Datum::Varchar(text.into()));
    let integers = [i32::MIN, -1, 0, 1, 2, 400, i32::MAX].map(Datum::Int);
    let longs = [i64::MIN, i64::MAX].map(Datum::BigInt);
    let doubles = [f64::NAN, f64::NEG_INFINITY, f64::MAX, 1e-300, 999_999.999_999_999_9].map(Datum::Double);
    let moments = [i64::MIN, -8_334_601_228_800_000_000, -1, 8_210_266_876_799_999_999].map(Datum::Timestamp);
    let others = [
        Datum::Null,
        Datum::Time(1),
        Datum::Uuid(1),
        Datum::Binary(vec![0xff].into()),
        number(&"9".repeat(76)),
        number("-1e-38"),
    ];
    let values = [&texts[..], &integers, &longs, &doubles, &moments, &others].concat();
    let (mut random, schema) = (StdRng::seed_from_u64(6), DFSchema::empty());
    for function in registry::functions().filter(|function| function.name().starts_with(char::is_uppercase)) {
        let mut accepted = 0;
        for _ in 0..100 {
            let count = function.takes.len() - random.random_range(0..=function.optional);
            let arguments = function.takes[..count].iter().map(|takes| {
                let choice = match takes {
                    Takes::Only(SqlType::Int) => &integers[..],
                    Takes::Only(SqlType::Varchar) => &texts,
                    _ => &values,
                };
                literal(&choice[random.random_range(0..choice.len())]).unwrap()
            });
            accepted += usize::from(call(function.name(), arguments.collect(), &schema).is_ok());
        }
        assert!(accepted > 0, "{}", function.name());
    }
}
