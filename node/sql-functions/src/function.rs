//! What a scalar function is, and how DataFusion runs it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::expr::schema_name_from_exprs;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility, lit,
};
use firesteel_sql_api::{Error, ErrorKind, SqlType};
use firesteel_sql_rows::Datum;

use crate::errors::external;
use crate::row::{Row, RowBody};
use crate::{Cells, ColumnBuilder, arrow_type};

/// The most that a function may make for one batch of rows.
static MAX_BATCH_BYTES: AtomicUsize = AtomicUsize::new(BATCH_LIMITS.1);
const BATCH_LIMITS: (usize, usize) = (16 << 20, 256 << 20);

/// Has all functions of this process keep to a quarter of a query's quota.
pub fn fit_functions_to(query_bytes: usize) {
    MAX_BATCH_BYTES.store((query_bytes / 4).clamp(BATCH_LIMITS.0, BATCH_LIMITS.1), Relaxed);
}

/// Whether the function of that name is meant to make long values from short ones.
pub fn inflates(name: &str) -> bool {
    ["REPEAT", "SPACE", "LPAD", "RPAD"].iter().any(|it| it.eq_ignore_ascii_case(name))
}

/// What an argument is converted to before the function sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Takes {
    Only(SqlType),
    /// Any type of number.
    Number,
    /// A date, a time or a timestamp.
    Moment,
    Any,
}

pub(crate) const BOOLEAN: Takes = Takes::Only(SqlType::Boolean);
pub(crate) const INT: Takes = Takes::Only(SqlType::Int);
pub(crate) const LONG: Takes = Takes::Only(SqlType::BigInt);
pub(crate) const DOUBLE: Takes = Takes::Only(SqlType::Double);
pub(crate) const TEXT: Takes = Takes::Only(SqlType::Varchar);
pub(crate) const BYTES: Takes = Takes::Only(SqlType::Binary);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Body {
    Rows(RowBody),
    /// Gets its arguments and the type of its result.
    Columns(fn(&[Operand], &DataType) -> Result<ArrayRef, Error>),
    /// The time at which the statement began.
    Now,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Gives {
    Only(SqlType),
    /// From the types of the arguments.
    Derived(fn(&[DataType]) -> DataType),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Function {
    /// Separated by spaces. Plans have the first. Those in lower case cannot be called by name.
    pub names: &'static str,
    pub takes: &'static [Takes],
    pub optional: usize,
    /// Whether the last argument may be repeated.
    pub repeats: bool,
    /// If not, a NULL among the arguments makes the result NULL.
    pub sees_nulls: bool,
    pub volatility: Volatility,
    pub gives: Gives,
    pub body: Body,
}

impl Function {
    pub const fn new(names: &'static str, takes: &'static [Takes], gives: Gives, body: Body) -> Self {
        let volatility = if matches!(body, Body::Now) { Volatility::Stable } else { Volatility::Immutable };
        Self { names, takes, optional: 0, repeats: false, sees_nulls: false, volatility, gives, body }
    }

    pub const fn rows(names: &'static str, takes: &'static [Takes], gives: SqlType, body: RowBody) -> Self {
        Self::new(names, takes, Gives::Only(gives), Body::Rows(body))
    }

    /// Its result has the type of its first argument.
    pub const fn alike(names: &'static str, takes: &'static [Takes], body: RowBody) -> Self {
        Self::new(names, takes, Gives::Derived(|types| types[0].clone()), Body::Rows(body))
    }

    pub const fn optional(self, optional: usize) -> Self {
        Self { optional, ..self }
    }

    pub const fn repeating(self) -> Self {
        Self { repeats: true, ..self }
    }

    pub const fn seeing_nulls(self) -> Self {
        Self { sees_nulls: true, ..self }
    }

    pub const fn volatile(self) -> Self {
        Self { volatility: Volatility::Volatile, ..self }
    }

    pub fn name(&self) -> &'static str {
        self.names.split_once(' ').map_or(self.names, |(first, _)| first)
    }

    pub fn udf(&'static self) -> ScalarUDF {
        let signature = Signature::new(
            match (self.takes.len(), self.optional) {
                (0, _) => TypeSignature::Nullary,
                (all, optional) if all > optional => TypeSignature::VariadicAny,
                _ => TypeSignature::OneOf(vec![TypeSignature::Nullary, TypeSignature::VariadicAny]),
            },
            self.volatility,
        );
        ScalarUDF::new_from_impl(Udf { function: self, signature })
    }

    pub fn result_type(&self, arguments: &[DataType]) -> DataType {
        match self.gives {
            Gives::Only(ty) => arrow_type(ty.into()),
            Gives::Derived(derive) => derive(arguments),
        }
    }

    /// Gives one row if it is called with `rows` of 1, or else as many as the operands that are not constant have.
    pub fn run(&self, operands: &[Operand], rows: usize, ty: &DataType) -> Result<ArrayRef, Error> {
        match self.body {
            Body::Columns(body) => body(operands, ty),
            Body::Now => Err(ErrorKind::Unsupported.says(format!("{} cannot be used here", self.name()))),
            Body::Rows(body) => {
                let cells = operands.iter().map(|operand| Cells::of(&operand.array)).collect::<Result<Vec<_>, _>>()?;
                let mut builder = ColumnBuilder::of(ty, rows);
                let mut values = vec![Datum::Null; operands.len()];
                let mut bytes = 0;
                for row in 0..rows {
                    for ((value, cells), operand) in values.iter_mut().zip(&cells).zip(operands) {
                        if row == 0 || !operand.constant {
                            *value = cells.get(row);
                        }
                    }
                    let is_null = !self.sees_nulls && values.iter().any(Datum::is_null);
                    let result = if is_null { Datum::Null } else { body(Row(&values))? };
                    bytes += match &result {
                        Datum::Varchar(text) => text.len(),
                        Datum::Binary(bytes) => bytes.len(),
                        _ => 0,
                    };
                    self.check_batch(bytes)?;
                    builder.push(result)?;
                }
                Ok(builder.finish())
            }
        }
    }

    fn check_batch(&self, bytes: usize) -> Result<(), Error> {
        let limit = MAX_BATCH_BYTES.load(Relaxed);
        if bytes > limit {
            let (name, limit) = (self.name().to_uppercase(), limit >> 20);
            return Err(ErrorKind::Other.says(format!("{name} would make more than {limit} MiB for one batch of rows")));
        }
        Ok(())
    }
}

/// An argument for all rows of a batch.
#[derive(Clone)]
pub(crate) struct Operand {
    pub array: ArrayRef,
    /// Whether it has one value, which stands for every row.
    pub constant: bool,
}

impl datafusion::arrow::array::Datum for Operand {
    fn get(&self) -> (&dyn Array, bool) {
        (&self.array, self.constant)
    }
}

#[derive(Debug)]
struct Udf {
    function: &'static Function,
    signature: Signature,
}

impl PartialEq for Udf {
    fn eq(&self, other: &Self) -> bool {
        self.function.names == other.function.names
    }
}

impl Eq for Udf {}

impl Hash for Udf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.names.hash(state);
    }
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        self.function.name()
    }

    /// DataFusion asks for the name of every call in an expression whenever it wants the type of the whole. Writing out
    /// the calls inside each would take most of the time of planning.
    fn schema_name(&self, arguments: &[Expr]) -> DataFusionResult<String> {
        if arguments.iter().all(|argument| matches!(argument, Expr::Column(_) | Expr::Literal(..))) {
            return Ok(format!("{}({})", self.name(), schema_name_from_exprs(arguments)?));
        }
        let mut hasher = DefaultHasher::new();
        arguments.hash(&mut hasher);
        Ok(format!("{}({:x})", self.name(), hasher.finish()))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.function.result_type(arguments))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        let ty = call.return_field.data_type();
        let mut operands = Vec::with_capacity(call.args.len());
        for argument in call.args {
            operands.push(match argument {
                ColumnarValue::Array(array) => Operand { array, constant: false },
                ColumnarValue::Scalar(scalar) => Operand { array: scalar.to_array()?, constant: true },
            });
        }
        let varies = self.function.volatility == Volatility::Volatile || operands.iter().any(|it| !it.constant);
        if varies || call.number_rows == 0 {
            if call.number_rows == 0 {
                return Ok(ColumnarValue::Array(datafusion::arrow::array::new_empty_array(ty)));
            }
            return self.function.run(&operands, call.number_rows, ty).map(ColumnarValue::Array).map_err(external);
        }
        let one = ScalarValue::try_from_array(&self.function.run(&operands, 1, ty).map_err(external)?, 0)?;
        self.function.check_batch(one.size().saturating_mul(call.number_rows)).map_err(external)?;
        Ok(ColumnarValue::Scalar(one))
    }

    /// A long literal would be copied for every row, with no limit. Short results were made literals already.
    fn should_evaluate_const(&self, _: &[&ScalarValue]) -> bool {
        !matches!(self.function.body, Body::Now)
            && !matches!(self.function.gives, Gives::Only(SqlType::Varchar | SqlType::Binary))
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> DataFusionResult<ExprSimplifyResult> {
        Ok(match (self.function.body, context.query_execution_start_time()) {
            // In milliseconds, as in H2, so that it survives a round trip through any client.
            (Body::Now, Some(start)) => {
                let now = ScalarValue::TimestampMicrosecond(Some(start.timestamp_millis() * 1000), None);
                ExprSimplifyResult::Simplified(lit(now))
            }
            _ => ExprSimplifyResult::Original(arguments),
        })
    }
}
