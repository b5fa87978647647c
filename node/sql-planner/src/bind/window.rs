//! `OVER`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_window::{cume_dist, lead_lag, nth_value, ntile, rank, row_number};
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::{
    Expr, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, cast, lit,
};
use firesteel_sql_api::{ErrorKind, SqlType};
use firesteel_sql_dialect::{self as ast, Call, FrameBound, FrameUnit, invalid};
use firesteel_sql_rows::Datum;

use super::Binder;
use super::scope::Scope;
use crate::Result;
use crate::columns::case;

pub(super) struct Window {
    partition_by: Vec<Expr>,
    order_by: Vec<SortExpr>,
    frame: WindowFrame,
}

impl Window {
    fn function(&self, definition: impl Into<WindowFunctionDefinition>, arguments: Vec<Expr>) -> Box<WindowFunction> {
        let mut function = Box::new(WindowFunction::new(definition, arguments));
        function.params.partition_by.clone_from(&self.partition_by);
        function.params.order_by.clone_from(&self.order_by);
        function.params.window_frame = self.frame.clone();
        function
    }

    pub fn aggregate(&self, AggregateFunction { func, params }: AggregateFunction) -> Result<Expr> {
        if !params.order_by.is_empty() {
            return Err(
                ErrorKind::Unsupported.says("An aggregate with OVER takes its order from there, and has no ORDER BY")
            );
        }
        let mut function = self.function(func, params.args);
        (function.params.filter, function.params.distinct) = (params.filter, params.distinct);
        Ok(Expr::WindowFunction(function))
    }
}

impl Binder<'_> {
    pub(super) fn window(&mut self, window: &ast::Window, scope: &Scope<'_>) -> Result<Window> {
        let partition_by = window.partition_by.iter().map(|key| self.expr(key, scope)).collect::<Result<_>>()?;
        let mut order_by = self.sort_keys(&window.order_by, scope)?;
        let frame = match &window.frame {
            Some(frame) => self.frame(frame, &order_by)?,
            None => WindowFrame::new((!order_by.is_empty()).then_some(false)),
        };
        frame.regularize_order_bys(&mut order_by).map_err(|_| {
            invalid("A frame of GROUPS needs an ORDER BY, and a RANGE with a distance needs one with a single key")
        })?;
        Ok(Window { partition_by, order_by, frame })
    }

    fn frame(&mut self, frame: &ast::Frame, order: &[SortExpr]) -> Result<WindowFrame> {
        let place = |bound: &FrameBound| match bound {
            FrameBound::Preceding(None) => 0,
            FrameBound::Preceding(_) => 1,
            FrameBound::Current => 2,
            FrameBound::Following(Some(_)) => 3,
            FrameBound::Following(None) => 4,
        };
        if place(&frame.start).max(1) > place(&frame.end).min(3) {
            return Err(invalid("The frame of a window ends before it starts"));
        }
        let (units, key) = match (frame.unit, order.first()) {
            (FrameUnit::Rows, _) => (WindowFrameUnits::Rows, None),
            (FrameUnit::Groups, _) => (WindowFrameUnits::Groups, None),
            (FrameUnit::Range, key) => {
                (WindowFrameUnits::Range, key.map(|key| self.columns.type_of(&key.expr)).transpose()?)
            }
        };
        let mut bound = |bound: &FrameBound| {
            Ok(match bound {
                FrameBound::Preceding(distance) => {
                    WindowFrameBound::Preceding(self.distance(distance.as_ref(), key.as_ref())?)
                }
                FrameBound::Current => WindowFrameBound::CurrentRow,
                FrameBound::Following(distance) => {
                    WindowFrameBound::Following(self.distance(distance.as_ref(), key.as_ref())?)
                }
            })
        };
        let (start, end): (Result<_>, Result<_>) = (bound(&frame.start), bound(&frame.end));
        Ok(WindowFrame::new_bounds(units, start?, end?))
    }

    /// In rows or groups, or else between values of the type `key`.
    fn distance(&mut self, distance: Option<&ast::Expr>, key: Option<&DataType>) -> Result<ScalarValue> {
        const WHAT: &str = "The distance in a window's frame";
        let Some(distance) = distance else { return Ok(ScalarValue::UInt64(None)) };
        let Some(key) = key else {
            return Ok(ScalarValue::UInt64(Some(self.at_least(0, distance, WHAT)?.unsigned_abs())));
        };
        if !key.is_numeric() {
            return Err(ErrorKind::Unsupported.says("A RANGE with a distance needs an ORDER BY on a number"));
        }
        match self.constant(distance, SqlType::Decimal, WHAT)? {
            Datum::Decimal(number) if number.to_f64() >= 0.0 => {
                let number = number.trimmed();
                let scale = firesteel_sql_functions::column_type(key).scale.map_or(i32::MAX, u32::cast_signed);
                if number.scale() > if key.is_integer() { 0 } else { scale } {
                    return Err(invalid(format!(
                        "{WHAT} has more digits after the point than the key of its ORDER BY"
                    )));
                }
                Ok(number.to_string().into())
            }
            _ if self.arguments.is_none() => Ok("0".into()),
            _ => Err(invalid(format!("{WHAT} must be 0 or more"))),
        }
    }

    fn at_least(&mut self, least: i32, expr: &ast::Expr, what: &str) -> Result<i64> {
        match self.constant(expr, SqlType::Int, what)? {
            Datum::Int(number) if number >= least => Ok(number.into()),
            _ if self.arguments.is_none() => Ok(least.into()),
            _ => Err(invalid(format!("{what} must be {least} or more"))),
        }
    }

    /// A call of one of the functions that exist only with `OVER`, if it is that.
    pub(super) fn window_function(&mut self, call: &Call, scope: &Scope<'_>) -> Result<Option<Expr>> {
        let name = call.name.as_str();
        let (definition, counts) = match name {
            "ROW_NUMBER" => (row_number::row_number_udwf(), 0..=0),
            "RANK" => (rank::rank_udwf(), 0..=0),
            "DENSE_RANK" => (rank::dense_rank_udwf(), 0..=0),
            "PERCENT_RANK" => (rank::percent_rank_udwf(), 0..=0),
            "CUME_DIST" => (cume_dist::cume_dist_udwf(), 0..=0),
            "NTILE" => (ntile::ntile_udwf(), 1..=1),
            "LAG" => (lead_lag::lag_udwf(), 1..=3),
            "LEAD" => (lead_lag::lead_udwf(), 1..=3),
            "FIRST_VALUE" => (nth_value::first_value_udwf(), 1..=1),
            "LAST_VALUE" => (nth_value::last_value_udwf(), 1..=1),
            "NTH_VALUE" => (nth_value::nth_value_udwf(), 2..=2),
            _ if call.over.is_some() => {
                return Err(invalid(format!("{name} is not an aggregate or a window function")));
            }
            _ => return Ok(None),
        };
        let window =
            self.window(call.over.as_ref().ok_or_else(|| invalid(format!("{name} needs OVER (...)")))?, scope)?;
        if !counts.contains(&call.arguments.len()) {
            return Err(invalid(format!(
                "Invalid parameter count for \"{name}\": it cannot take {}",
                call.arguments.len()
            )));
        }
        let mut arguments = self.arguments_of(call, scope)?;
        let default = if arguments.len() == 3 { arguments.pop() } else { None };
        let number_at = usize::from(name != "NTILE");
        if let Some(number) = call.arguments.get(number_at) {
            let least = i32::from(matches!(name, "NTILE" | "NTH_VALUE"));
            arguments[number_at] = lit(self.at_least(least, number, &format!("The number in {name}"))?);
        }
        let over = |arguments| Expr::WindowFunction(window.function(definition.clone(), arguments));
        let value = self.once(name, over(arguments.clone()), scope)?;
        if let Some(default) = default {
            // DataFusion takes only a constant of the value's type as the default.
            arguments[0] = arguments[0].clone().is_null();
            let past_the_edge = self.once(name, over(arguments), scope)?.is_null();
            let mut results = self.columns.unify(vec![default, value])?;
            return Ok(Some(case(vec![(past_the_edge, results.remove(0))], results.pop())));
        }
        Ok(Some(if self.columns.type_of(&value)? == DataType::UInt64 { cast(value, DataType::Int64) } else { value }))
    }
}
