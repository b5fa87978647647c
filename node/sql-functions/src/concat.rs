//! `GROUP_CONCAT`. Each text comes with the key that orders it, so that parts from any nodes merge without being sorted.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility, lit};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_rows::Datum;

use crate::convert::{convert_to, type_of};
use crate::errors::external;
use crate::function::{Function, Takes};
use crate::operators::check_ordered;
use crate::registry::apply;
use crate::row::{Row, check_size};

pub(crate) fn udf() -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(GroupConcat(Signature::any(4, Volatility::Immutable))))
}

pub(crate) static FUNCTIONS: &[Function] =
    &[Function::rows("sort_key", &[Takes::Any], SqlType::Binary, sort_key).optional(1).repeating().seeing_nulls()];

/// Takes each value with whether it ascends and whether NULLs come first.
fn sort_key(row: Row<'_>) -> Result<Datum<'_>, Error> {
    let mut key = Vec::new();
    for n in (0..row.0.len()).step_by(3) {
        key.push(u8::from(row.has(n) == row.is_true(n + 2)));
        let start = key.len();
        row.get(n).write_sort_key(&mut key);
        if !row.is_true(n + 1) {
            key[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
    Ok(Datum::Binary(key.into()))
}

/// The text, its key, the separator, and whether texts are distinct. Distinct ones are in their own order if no other is given.
pub(crate) fn arguments(
    mut given: Vec<Expr>,
    distinct: bool,
    mut order_by: Vec<Sort>,
    schema: &DFSchema,
) -> Result<Vec<Expr>, Error> {
    let value = given.remove(0);
    let separator = convert_to(given.pop().unwrap_or_else(|| lit(",")), SqlType::Varchar, schema)?;
    if separator.any_column_refs() {
        return Err(ErrorKind::Unsupported.says("The separator of GROUP_CONCAT must be a constant"));
    }
    if distinct && order_by.is_empty() {
        order_by.push(value.clone().sort(true, true));
    }
    let mut keys = Vec::new();
    for sort in order_by {
        check_ordered(&type_of(&sort.expr, schema)?)?;
        keys.extend([sort.expr, lit(sort.asc), lit(sort.nulls_first)]);
    }
    Ok(vec![convert_to(value, SqlType::Varchar, schema)?, apply("sort_key", keys)?, separator, lit(distinct)])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct GroupConcat(Signature);

impl AggregateUDFImpl for GroupConcat {
    fn name(&self) -> &str {
        "GROUP_CONCAT"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let parts = [
            ("texts", DataType::new_list(DataType::Utf8, true)),
            ("keys", DataType::new_list(DataType::Binary, true)),
            ("separator", DataType::Utf8),
            ("distinct", DataType::Boolean),
        ];
        Ok(parts.map(|(part, ty)| Arc::new(Field::new(format!("{}[{part}]", call.name), ty, true))).into())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Pieces::default()))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Pieces { slides: true, ..Pieces::default() }))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

#[derive(Debug, Default)]
struct Pieces {
    /// Keys and texts, as they came.
    pieces: VecDeque<(Vec<u8>, String)>,
    bytes: usize,
    separator: String,
    distinct: bool,
    /// Whether pieces leave again, so that repeated ones must be kept.
    slides: bool,
    /// How many pieces there were when the repeated ones were last dropped.
    compacted: usize,
}

impl Pieces {
    /// Takes the separator and `distinct` from that row of the arguments, or of the states.
    fn add(&mut self, texts: &dyn Array, keys: &dyn Array, columns: &[ArrayRef], row: usize) {
        if texts.null_count() == texts.len() {
            return;
        }
        columns[2].as_string::<i32>().value(row).clone_into(&mut self.separator);
        self.distinct = columns[3].as_boolean().value(row);
        for (text, key) in texts.as_string::<i32>().iter().zip(keys.as_binary::<i32>()) {
            if let (Some(text), Some(key)) = (text, key) {
                self.bytes += key.len() + text.len();
                self.pieces.push_back((key.to_vec(), text.to_owned()));
            }
        }
        if self.distinct && !self.slides && self.pieces.len() > 2 * self.compacted {
            self.pieces = self.ordered().into_iter().cloned().collect();
            self.bytes = self.pieces.iter().map(|(key, text)| key.len() + text.len()).sum();
            self.compacted = self.pieces.len();
        }
    }

    fn ordered(&self) -> Vec<&(Vec<u8>, String)> {
        let mut pieces: Vec<_> = self.pieces.iter().collect();
        pieces.sort_by_key(|(key, _)| key);
        if self.distinct {
            let mut seen = HashSet::new();
            pieces.retain(|(_, text)| seen.insert(text));
        }
        pieces
    }
}

impl Accumulator for Pieces {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0], &values[1], values, 0);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for (row, lists) in states[0].as_list::<i32>().iter().zip(states[1].as_list::<i32>().iter()).enumerate() {
            if let (Some(texts), Some(keys)) = lists {
                self.add(&texts, &keys, states, row);
            }
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for (key, text) in self.pieces.drain(..values[0].len() - values[0].null_count()) {
            self.bytes -= key.len() + text.len();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.slides
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let texts: Vec<_> = self.ordered().into_iter().map(|(_, text)| text.as_str()).collect();
        check_size(texts.iter().map(|text| text.len() + self.separator.len()).sum()).map_err(external)?;
        Ok(ScalarValue::Utf8((!texts.is_empty()).then(|| texts.join(&self.separator))))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let (keys, texts): (Vec<_>, Vec<_>) = self
            .pieces
            .iter()
            .map(|(key, text)| (ScalarValue::Binary(Some(key.clone())), text.as_str().into()))
            .unzip();
        Ok(vec![
            ScalarValue::List(ScalarValue::new_list_nullable(&texts, &DataType::Utf8)),
            ScalarValue::List(ScalarValue::new_list_nullable(&keys, &DataType::Binary)),
            self.separator.as_str().into(),
            self.distinct.into(),
        ])
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.bytes + self.pieces.capacity() * size_of::<(Vec<u8>, String)>()
    }
}
