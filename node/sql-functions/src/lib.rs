//! The types, operators and functions of Ignite's SQL, on Arrow.
//!
//! A planner builds expressions bottom-up with the constructors here. Each converts its operands as H2 would, so its
//! result has its final type, and DataFusion finds nothing left to coerce. A `schema` has the columns that the operands name.
//! Every function is known to [`install`] by its name alone, so a plan can be sent to another node.

mod aggregates;
mod arithmetic;
mod builder;
mod calendar;
mod cells;
mod choices;
mod concat;
mod convert;
mod dates;
mod encodings;
mod errors;
mod frames;
mod function;
#[doc(hidden)]
pub mod fuzz;
mod guards;
mod java_format;
mod numbers;
mod operators;
mod patterns;
mod registry;
mod row;
mod strings;
mod sum;
#[cfg(test)]
mod tests;
mod to_char;
mod totals;
mod types;
mod wide;

use std::collections::HashSet;
use std::sync::Arc;

pub use aggregates::{aggregate, is_aggregate};
pub use builder::{ColumnBuilder, scalar};
pub use cells::{Cells, datum, datum_at};
pub use convert::{cast, condition, convert, literal};
use datafusion::execution::{SessionStateBuilder, SessionStateDefaults};
pub use errors::{error, external};
pub use function::{fit_functions_to, inflates};
pub use operators::{arithmetic, compare, in_list, like, negate};
pub use registry::call;
pub use types::{arrow_type, column_type, common_type};

/// Puts our functions in the place of DataFusion's, which have the meaning of Postgres'.
pub fn install(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    let theirs: HashSet<_> = SessionStateDefaults::default_scalar_functions().into_iter().collect();
    let scalars = builder.scalar_functions().get_or_insert_default();
    // The optimizer itself makes calls of these.
    scalars
        .retain(|it| !theirs.contains(it) || matches!(it.name(), "coalesce" | "get_field" | "named_struct" | "struct"));
    scalars.extend(registry::udfs());

    let aggregates = builder.aggregate_functions().get_or_insert_default();
    aggregates.retain(|it| !matches!(it.name(), "sum" | "avg"));
    aggregates.extend(aggregates::udfs());
    builder.with_analyzer_rule(Arc::new(guards::Guards))
}
