//! The accumulators of `SUM` and `AVG`: for groups, for all rows, for a sliding frame, and for distinct values.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BooleanArray, Int64Array, PrimitiveArray,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, i256,
};
use datafusion::common::ScalarValue;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};
use firesteel_sql_api::Error;
use firesteel_sql_rows::{Datum, Decimal};

use crate::arithmetic::{quotient, widen};
use crate::errors::{external, out_of_range};
use crate::frames::not_merged;
use crate::types::{FREE_SCALE, digits};
use crate::{ColumnBuilder, wide};

#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub averages: bool,
    pub input: DataType,
    pub total: DataType,
    pub result: DataType,
}

impl Shape {
    #[cold]
    fn overflow(&self) -> DataFusionError {
        external(out_of_range("a sum", &self.total))
    }

    fn results<T: Total>(&self, tallies: &[Tally<T>]) -> Result<ArrayRef> {
        let mut builder = ColumnBuilder::of(&self.result, tallies.len());
        for tally in tallies {
            let result = if tally.count == 0 { Ok(Datum::Null) } else { T::result(tally.total, tally.count, self) };
            result.and_then(|result| builder.push(result)).map_err(external)?;
        }
        Ok(builder.finish())
    }

    fn result<T: Total>(&self, tally: Tally<T>) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.results(&[tally])?, 0)
    }

    fn states<T: Total>(&self, tallies: &[Tally<T>]) -> Vec<ArrayRef> {
        let totals = PrimitiveArray::<T>::from_iter_values(tallies.iter().map(|tally| tally.total));
        let counts = Int64Array::from_iter_values(tallies.iter().map(|tally| tally.count));
        vec![Arc::new(totals.with_data_type(self.total.clone())), Arc::new(counts)]
    }
}

/// A type in which values are added up.
pub(crate) trait Total: ArrowPrimitiveType + Debug + Send + Sized + Sync {
    fn terms(input: &dyn Array) -> PrimitiveArray<Self>;
    fn plus(a: Self::Native, b: Self::Native) -> Option<Self::Native>;
    fn result(total: Self::Native, count: i64, shape: &Shape) -> Result<Datum<'static>, Error>;
}

impl Total for Float64Type {
    fn terms(input: &dyn Array) -> PrimitiveArray<Self> {
        input.as_primitive_opt::<Float32Type>().map_or_else(|| input.as_primitive().clone(), |it| it.unary(f64::from))
    }

    fn plus(a: f64, b: f64) -> Option<f64> {
        Some(a + b)
    }

    fn result(total: f64, count: i64, shape: &Shape) -> Result<Datum<'static>, Error> {
        Ok(Datum::Double(if shape.averages { total / count as f64 } else { total }))
    }
}

impl Total for Decimal128Type {
    fn terms(input: &dyn Array) -> PrimitiveArray<Self> {
        match input.data_type() {
            DataType::Int8 => input.as_primitive::<Int8Type>().unary(i128::from),
            DataType::Int16 => input.as_primitive::<Int16Type>().unary(i128::from),
            DataType::Int32 => input.as_primitive::<Int32Type>().unary(i128::from),
            DataType::Int64 => input.as_primitive::<Int64Type>().unary(i128::from),
            _ => input.as_primitive().clone(),
        }
    }

    fn plus(a: i128, b: i128) -> Option<i128> {
        a.checked_add(b)
    }

    fn result(total: i128, count: i64, shape: &Shape) -> Result<Datum<'static>, Error> {
        if shape.result.is_integer() {
            let whole = if shape.averages { total / i128::from(count) } else { total };
            return i64::try_from(whole).map(Datum::BigInt).map_err(|_| out_of_range("a sum", &shape.result));
        } else if shape.averages {
            return Decimal256Type::result(i256::from_i128(total), count, shape);
        }
        Ok(Datum::Decimal(Decimal::new(total, digits(&shape.total).1 as i32)))
    }
}

impl Total for Decimal256Type {
    fn terms(input: &dyn Array) -> PrimitiveArray<Self> {
        widen(input)
    }

    fn plus(a: i256, b: i256) -> Option<i256> {
        a.checked_add(b)
    }

    fn result(total: i256, count: i64, shape: &Shape) -> Result<Datum<'static>, Error> {
        Ok(Datum::Decimal(match shape.averages {
            true => wide::to_decimal(quotient(total, &shape.total, count.into(), 0)?, FREE_SCALE),
            false => wide::to_decimal(total, digits(&shape.total).1 as i8),
        }))
    }
}

#[derive(Debug)]
struct Tally<T: Total> {
    total: T::Native,
    count: i64,
}

impl<T: Total> Clone for Tally<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Total> Copy for Tally<T> {}

impl<T: Total> Tally<T> {
    fn empty() -> Self {
        Self { total: T::Native::default(), count: 0 }
    }

    #[inline]
    fn add(&mut self, total: T::Native, count: i64, shape: &Shape) -> Result<()> {
        self.total = T::plus(self.total, total).ok_or_else(|| shape.overflow())?;
        self.count += count;
        Ok(())
    }
}

/// The rows that are not NULL and pass the filter.
fn counted(values: &dyn Array, filter: Option<&BooleanArray>) -> Option<NullBuffer> {
    let passed = filter.and_then(|it| NullBuffer::union(Some(&NullBuffer::new(it.values().clone())), it.nulls()));
    NullBuffer::union(values.nulls(), passed.as_ref()).filter(|nulls| nulls.null_count() > 0)
}

fn partials<T: Total>(states: &[ArrayRef]) -> impl Iterator<Item = (T::Native, i64)> {
    let counts = states[1].as_primitive::<Int64Type>().iter().map(Option::unwrap_or_default);
    states[0].as_primitive::<T>().iter().map(Option::unwrap_or_default).zip(counts)
}

pub(crate) struct Groups<T: Total> {
    shape: Shape,
    tallies: Vec<Tally<T>>,
}

impl<T: Total> Groups<T> {
    pub fn new(shape: Shape) -> Self {
        Self { shape, tallies: Vec::new() }
    }
}

impl<T: Total> GroupsAccumulator for Groups<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.tallies.resize(count, Tally::empty());
        let terms = T::terms(&values[0]);
        let mut add = |group: usize, term| self.tallies[group].add(term, 1, &self.shape);
        match counted(&terms, filter) {
            None => groups.iter().zip(terms.values()).try_for_each(|(group, term)| add(*group, *term)),
            Some(rows) => rows.valid_indices().try_for_each(|row| add(groups[row], terms.value(row))),
        }
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.tallies.resize(count, Tally::empty());
        let mut rows = groups.iter().zip(partials::<T>(states));
        rows.try_for_each(|(group, (total, count))| self.tallies[*group].add(total, count, &self.shape))
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        self.shape.results(&emit.take_needed(&mut self.tallies))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(self.shape.states(&emit.take_needed(&mut self.tallies)))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let terms = T::terms(&values[0]);
        let rows = counted(&terms, filter);
        let totals = PrimitiveArray::<T>::new(terms.values().clone(), rows.clone());
        let counts = Int64Array::new(vec![1; terms.len()].into(), rows);
        Ok(vec![Arc::new(totals.with_data_type(self.shape.total.clone())), Arc::new(counts)])
    }

    fn size(&self) -> usize {
        self.tallies.capacity() * size_of::<Tally<T>>()
    }
}

#[derive(Debug)]
pub(crate) struct Single<T: Total> {
    shape: Shape,
    tally: Tally<T>,
}

impl<T: Total> Single<T> {
    pub fn new(shape: Shape) -> Self {
        Self { shape, tally: Tally::empty() }
    }
}

impl<T: Total> Accumulator for Single<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        T::terms(&values[0]).iter().flatten().try_for_each(|term| self.tally.add(term, 1, &self.shape))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        partials::<T>(states).try_for_each(|(total, count)| self.tally.add(total, count, &self.shape))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.shape.result(self.tally)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.shape.states(&[self.tally]).iter().map(|state| ScalarValue::try_from_array(state, 0)).collect()
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

/// A queue of two stacks. It never subtracts, since a double that has left the frame would leave its rounding behind.
#[derive(Debug)]
pub(crate) struct Sliding<T: Total> {
    newer: Vec<T::Native>,
    newer_sum: Single<T>,
    /// For each of the older terms, oldest last, the sum of it and those before it here.
    older: Vec<Tally<T>>,
}

impl<T: Total> Sliding<T> {
    pub fn new(shape: Shape) -> Self {
        Self { newer: Vec::new(), newer_sum: Single::new(shape), older: Vec::new() }
    }
}

impl<T: Total> Accumulator for Sliding<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.newer.extend(T::terms(&values[0]).iter().flatten());
        self.newer_sum.update_batch(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..values[0].len() - values[0].null_count() {
            if self.older.is_empty() {
                let mut tally = Tally::empty();
                for term in self.newer.drain(..).rev() {
                    tally.add(term, 1, &self.newer_sum.shape)?;
                    self.older.push(tally);
                }
                self.newer_sum.tally = Tally::empty();
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Single { shape, tally: newer } = &self.newer_sum;
        let mut tally = self.older.last().copied().unwrap_or_else(Tally::empty);
        tally.add(newer.total, newer.count, shape)?;
        shape.result(tally)
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        Err(not_merged())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Err(not_merged())
    }

    fn size(&self) -> usize {
        size_of_val(self) + (self.newer.capacity() + self.older.capacity()) * size_of::<Tally<T>>()
    }
}

#[derive(Debug)]
pub(crate) struct Distinct<T: Total> {
    /// How often each value is there.
    seen: HashMap<ScalarValue, usize>,
    sum: Single<T>,
}

impl<T: Total> Distinct<T> {
    pub fn new(shape: Shape) -> Self {
        Self { seen: HashMap::new(), sum: Single::new(shape) }
    }

    fn values(&self) -> Vec<ScalarValue> {
        self.seen.keys().cloned().collect()
    }
}

impl<T: Total> Accumulator for Distinct<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let terms = T::terms(&values[0]);
        for row in (0..terms.len()).filter(|row| terms.is_valid(*row)) {
            let times = self.seen.entry(ScalarValue::try_from_array(&values[0], row)?).or_default();
            *times += 1;
            if *times == 1 {
                self.sum.tally.add(terms.value(row), 1, &self.sum.shape)?;
            }
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let before = self.seen.len();
        for row in 0..values[0].len() {
            let value = ScalarValue::try_from_array(&values[0], row)?;
            match self.seen.get_mut(&value) {
                Some(times @ 2..) => *times -= 1,
                _ => drop(self.seen.remove(&value)),
            }
        }
        if self.seen.len() < before {
            self.sum.tally = Tally::empty();
            if !self.seen.is_empty() {
                self.sum.update_batch(&[ScalarValue::iter_to_array(self.values())?])?;
            }
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.sum.evaluate()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::List(ScalarValue::new_list_nullable(&self.values(), &self.sum.shape.input))])
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.seen.capacity() * size_of::<(ScalarValue, usize)>()
    }
}
