//! `UNION`, `INTERSECT` and `EXCEPT`.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::lit;
use firesteel_sql_api::ColumnInfo;
use firesteel_sql_dialect::{Body, SetOperator, invalid};
use firesteel_sql_functions as functions;

use super::scope::{Field, Scope};
use super::{Binder, Bound};
use crate::Result;
use crate::rel::{Op, col};

impl Binder<'_> {
    pub(super) fn set_operations(
        &mut self,
        first: &Body,
        rest: &[(SetOperator, Body)],
        outer: Option<&Scope<'_>>,
    ) -> Result<Bound> {
        let mut rows = self.body(first, outer)?;
        // A run of unions of one kind is one operator, however long it is.
        for run in rest.chunk_by(|(a, _), (b, _)| a == b && matches!(a, SetOperator::Union { .. })) {
            let others = run.iter().map(|(_, body)| self.body(body, outer));
            let parts = std::iter::once(Ok(rows)).chain(others).collect::<Result<_>>()?;
            rows = self.combine(run[0].0, parts)?;
        }
        Ok(rows)
    }

    pub(super) fn combine(&mut self, operator: SetOperator, parts: Vec<Bound>) -> Result<Bound> {
        let types = self.common_types(&parts)?;
        let parts = parts.into_iter().map(|part| self.converted(part, &types)).collect::<Result<_>>()?;
        match operator {
            SetOperator::Union { all: true } => self.union_all(parts),
            SetOperator::Union { all: false } => self.union_all(parts).and_then(distinct),
            SetOperator::Intersect { all } => self.by_sides(parts, all, true),
            SetOperator::Except { all } => self.by_sides(parts, all, false),
        }
    }

    pub(super) fn common_types(&self, parts: &[Bound]) -> Result<Vec<DataType>> {
        let width = parts[0].fields.len();
        if let Some(odd) = parts.iter().find(|part| part.fields.len() != width) {
            return Err(invalid(format!(
                "Column count does not match: one query has {width} and another {}",
                odd.fields.len()
            )));
        }
        let common = |at: usize| {
            let types = parts.iter().map(|part| self.columns.type_of(&col(&part.fields[at].column)));
            functions::common_type(&types.collect::<Result<Vec<_>>>()?)
        };
        (0..width).map(common).collect()
    }

    pub(super) fn types(&self, rows: &Bound) -> Result<Vec<DataType>> {
        rows.fields.iter().map(|field| self.columns.type_of(&col(&field.column))).collect()
    }

    pub(super) fn converted(&mut self, rows: Bound, types: &[DataType]) -> Result<Bound> {
        if self.types(&rows)? == types {
            return Ok(rows);
        }
        let outputs = rows.fields.iter().zip(types).map(|(field, ty)| {
            let converted = self.columns.convert(col(&field.column), ty)?;
            let info = self.computed(field.info.name.clone(), &converted)?;
            Ok((converted, info))
        });
        let outputs = outputs.collect::<Result<_>>()?;
        self.project(rows.rel, outputs)
    }

    /// The parts have the same types already. The names are those of the first.
    pub(super) fn union_all(&mut self, mut parts: Vec<Bound>) -> Result<Bound> {
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        let fields = self.fields_like(&parts[0])?;
        let columns = fields.iter().map(|field| field.column.clone()).collect();
        let inputs = parts.into_iter().map(|part| (part.rel.clone(), part.columns())).collect();
        Ok(Bound { rel: Op::Union(inputs, columns).build()?, fields })
    }

    /// New columns of the same names and types, which may come to hold other values too.
    fn fields_like(&mut self, rows: &Bound) -> Result<Vec<Field>> {
        let like = |field: &Field| {
            let (own, column) = self.columns.name(&field.info.name, col(&field.column))?;
            Ok(Field::new(column, self.computed(field.info.name.clone(), &own)?))
        };
        rows.fields.iter().map(like).collect()
    }

    /// Groups the rows of two queries, and keeps the groups that both have, or else those that only the first has.
    /// With `all`, a row's first copy on a side, its second and so on each count as another row.
    fn by_sides(&mut self, parts: Vec<Bound>, all: bool, in_both: bool) -> Result<Bound> {
        let width = parts[0].fields.len();
        let mut marked = Vec::new();
        for (part, side) in parts.into_iter().zip(0_i32..) {
            let mut outputs: Vec<(_, ColumnInfo)> =
                part.fields.iter().map(|field| (col(&field.column), field.info.clone())).collect();
            let (rel, copy) = if all {
                self.columns.number_rows(part.rel.clone(), &part.columns(), Vec::new())?
            } else {
                (part.rel, lit(1_i64))
            };
            let extra = all.then_some(("copy", copy)).into_iter().chain([("side", lit(side))]);
            for (name, expr) in extra {
                let info = self.computed(name.to_owned(), &expr)?;
                outputs.push((expr, info));
            }
            marked.push(self.project(rel, outputs)?);
        }
        let mut both = self.union_all(marked)?;
        let mut keys = both.columns();
        let side = col(&keys.pop().expect("the side was added"));
        let aggregates = vec![self.columns.name("first", min(side.clone()))?, self.columns.name("last", max(side))?];
        let kept = vec![col(&aggregates[0].1).eq(lit(0)), col(&aggregates[1].1).eq(lit(i32::from(in_both)))];
        both.rel = Op::Filter(Op::Aggregate { input: both.rel, keys, aggregates }.build()?, kept).build()?;
        both.fields.truncate(width);
        self.renamed(&both)
    }
}

pub(super) fn distinct(rows: Bound) -> Result<Bound> {
    Ok(Bound {
        rel: Op::Aggregate { keys: rows.columns(), input: rows.rel, aggregates: Vec::new() }.build()?,
        fields: rows.fields,
    })
}
