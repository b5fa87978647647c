//! Sliding frames for DataFusion's aggregates that have none, or that subtract doubles to make one.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::ScalarValue;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, Signature};
use datafusion::physical_plan::PhysicalExpr;

/// The same function of one argument, with the name in upper case.
pub(crate) fn framed(inner: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(Framed { name: inner.name().to_uppercase(), inner }))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Framed {
    name: String,
    inner: Arc<AggregateUDF>,
}

impl AggregateUDFImpl for Framed {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.inner.state_fields(call)
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.inner.accumulator(call)
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        self.inner.groups_accumulator_supported(call)
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        self.inner.create_groups_accumulator(call)
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if call.is_distinct {
            return Err(DataFusionError::NotImplemented(format!(
                "{} takes no DISTINCT in a frame that slides",
                self.name
            )));
        }
        Ok(Box::new(Frame {
            function: self.inner.clone(),
            result: call.return_field,
            schema: call.schema.clone(),
            exprs: call.exprs.to_vec(),
            fields: call.expr_fields.to_vec(),
            newer: Vec::new(),
            newer_state: None,
            older: Vec::new(),
        }))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

type State = Vec<ScalarValue>;

/// A queue of two stacks, as for sums, but of the states that the function merges.
#[derive(Debug)]
struct Frame {
    function: Arc<AggregateUDF>,
    result: FieldRef,
    schema: Schema,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    fields: Vec<FieldRef>,
    newer: Vec<ArrayRef>,
    newer_state: Option<State>,
    /// For each of the older rows, oldest last, the state of it and those before it here.
    older: Vec<State>,
}

impl Frame {
    fn merged<'a>(&self, states: impl IntoIterator<Item = &'a State>) -> Result<Box<dyn Accumulator>> {
        let mut accumulator = self.function.accumulator(AccumulatorArgs {
            return_field: self.result.clone(),
            schema: &self.schema,
            ignore_nulls: false,
            order_bys: &[],
            is_reversed: false,
            name: self.function.name(),
            is_distinct: false,
            exprs: &self.exprs,
            expr_fields: &self.fields,
        })?;
        for state in states {
            accumulator.merge_batch(&state.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?)?;
        }
        Ok(accumulator)
    }

    fn extended(&self, state: Option<&State>, values: ArrayRef) -> Result<State> {
        let mut accumulator = self.merged(state)?;
        accumulator.update_batch(&[values])?;
        accumulator.state()
    }
}

impl Accumulator for Frame {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.newer_state = Some(self.extended(self.newer_state.as_ref(), values[0].clone())?);
        self.newer.push(values[0].clone());
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..values[0].len() {
            if self.older.is_empty() {
                self.newer_state = None;
                while let Some(rows) = self.newer.pop() {
                    for row in (0..rows.len()).rev() {
                        self.older.push(self.extended(self.older.last(), rows.slice(row, 1))?);
                    }
                }
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.merged(self.older.last().into_iter().chain(&self.newer_state))?.evaluate()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        Err(not_merged())
    }

    fn state(&mut self) -> Result<State> {
        Err(not_merged())
    }

    fn size(&self) -> usize {
        let state = self.older.first().map_or(0, ScalarValue::size_of_vec);
        size_of_val(self) + self.newer.capacity() * size_of::<ArrayRef>() + self.older.len() * state
    }
}

pub(crate) fn not_merged() -> DataFusionError {
    DataFusionError::Internal("a window's frame is not merged".into())
}
