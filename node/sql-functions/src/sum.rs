//! `SUM` and `AVG`. Both keep a total and a count, which merge in any order.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Field, FieldRef, Float64Type};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, ReversedUDAF, Signature, Volatility,
};

use crate::totals::{Distinct, Groups, Shape, Single, Sliding, Total};
use crate::types::{NARROW, QUOTIENT, decimal, digits, is_free};

/// A total has room for at least ten billion of the largest values.
const HEADROOM_DIGITS: u32 = 10;

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sum {
    averages: bool,
    signature: Signature,
}

pub(crate) fn udf(averages: bool) -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(Sum { averages, signature: Signature::any(1, Volatility::Immutable) }))
}

fn total_type(input: &DataType) -> DataType {
    let (whole, scale) = digits(input);
    match input {
        _ if input.is_floating() => DataType::Float64,
        _ if is_free(input) => input.clone(),
        _ => decimal((whole + scale + HEADROOM_DIGITS).max(NARROW.into()), scale),
    }
}

impl Sum {
    fn shape(&self, call: &AccumulatorArgs) -> Shape {
        let input = call.expr_fields[0].data_type().clone();
        Shape { averages: self.averages, total: total_type(&input), input, result: call.return_type().clone() }
    }

    fn single(&self, call: &AccumulatorArgs, slides: bool) -> Box<dyn Accumulator> {
        fn of<T: Total>(shape: Shape, distinct: bool, slides: bool) -> Box<dyn Accumulator> {
            match (distinct, slides) {
                (true, _) => Box::new(Distinct::<T>::new(shape)),
                (false, true) => Box::new(Sliding::<T>::new(shape)),
                (false, false) => Box::new(Single::<T>::new(shape)),
            }
        }
        let shape = self.shape(call);
        match shape.total {
            DataType::Float64 => of::<Float64Type>(shape, call.is_distinct, slides),
            DataType::Decimal128(..) => of::<Decimal128Type>(shape, call.is_distinct, slides),
            _ => of::<Decimal256Type>(shape, call.is_distinct, slides),
        }
    }
}

impl AggregateUDFImpl for Sum {
    /// DataFusion takes a function named `sum` for one that can be applied twice, which would change the type of ours.
    fn name(&self) -> &str {
        if self.averages { "AVG" } else { "SUM" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match &arguments[0] {
            input if self.averages && input.is_decimal() => QUOTIENT,
            input if self.averages => input.clone(),
            DataType::Int8 | DataType::Int16 | DataType::Int32 => DataType::Int64,
            input => total_type(input),
        })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let input = call.input_fields[0].data_type();
        let field = |part, ty| Arc::new(Field::new(format!("{}[{part}]", call.name), ty, true));
        Ok(match call.is_distinct {
            true => vec![field("values", DataType::new_list(input.clone(), true))],
            false => vec![field("total", total_type(input)), field("count", DataType::Int64)],
        })
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.single(&call, false))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.single(&call, true))
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        !call.is_distinct
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let shape = self.shape(&call);
        Ok(match shape.total {
            DataType::Float64 => Box::new(Groups::<Float64Type>::new(shape)),
            DataType::Decimal128(..) => Box::new(Groups::<Decimal128Type>::new(shape)),
            _ => Box::new(Groups::<Decimal256Type>::new(shape)),
        })
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}
