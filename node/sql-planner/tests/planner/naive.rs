//! Runs queries over whole numbers the plain way, each subquery once for each row. Truth is 1 or 0.

use firesteel_sql_dialect::{
    Arithmetic, Body, Call, Comparison, Constraint, Expr, Item, JoinKind, Query, Select, SetOperator, Source,
};
use firesteel_sql_rows::Datum;

use crate::rig::{TABLES, cells};

pub type Cell = Option<i64>;

/// The columns in sight. Every table has an alias of its own, and the columns A and B.
type Row = Vec<(String, [Cell; 2])>;

/// The row that an expression is about, the rows of its group, and all that a window sees.
#[derive(Clone, Copy)]
struct At<'a> {
    row: &'a Row,
    group: &'a [Row],
    all: &'a [Row],
}

fn at(row: &Row) -> At<'_> {
    At { row, group: &[], all: &[] }
}

pub fn query(query: &Query, outer: &Row) -> Vec<Vec<Cell>> {
    let mut rows = body(&query.body, outer);
    // An order is by all columns, in one direction.
    rows.sort();
    if query.order_by.first().is_some_and(|key| key.descending) {
        rows.reverse();
    }
    let number = |expr: &Option<Expr>| expr.as_ref().map(|expr| value(expr, at(outer)).unwrap() as usize);
    rows.into_iter().skip(number(&query.offset).unwrap_or(0)).take(number(&query.limit).unwrap_or(usize::MAX)).collect()
}

fn unique(mut rows: Vec<Vec<Cell>>) -> Vec<Vec<Cell>> {
    rows.sort();
    rows.dedup();
    rows
}

fn body(rows: &Body, outer: &Row) -> Vec<Vec<Cell>> {
    match rows {
        Body::Select(inner) => select(inner, outer),
        Body::Nested(inner) => query(inner, outer),
        Body::Values(rows) => rows.iter().map(|row| row.iter().map(|cell| value(cell, at(outer))).collect()).collect(),
        Body::Set(first, rest) => rest.iter().fold(body(first, outer), |left, (operator, right)| {
            let mut right = body(right, outer);
            let (SetOperator::Union { all } | SetOperator::Intersect { all } | SetOperator::Except { all }) = *operator;
            let settle = |rows| if all { rows } else { unique(rows) };
            if matches!(operator, SetOperator::Union { .. }) {
                return settle([left, right].concat());
            }
            let mut take =
                |row: &Vec<Cell>| right.iter().position(|other| other == row).map(|at| right.remove(at)).is_some();
            settle(left)
                .into_iter()
                .filter(|row| take(row) == matches!(operator, SetOperator::Intersect { .. }))
                .collect()
        }),
    }
}

fn holds(condition: Option<&Expr>, at: At<'_>) -> bool {
    condition.is_none_or(|condition| value(condition, at) == Some(1))
}

fn select(select: &Select, outer: &Row) -> Vec<Vec<Cell>> {
    let mut rows: Vec<Row> =
        source(select.from.as_ref().unwrap(), outer).iter().map(|row| [&outer[..], row].concat()).collect();
    rows.retain(|row| holds(select.filter.as_ref(), at(row)));
    let items: Vec<_> =
        select.items.iter().map(|item| if let Item::Expr { expr, .. } = item { expr } else { panic!() }).collect();
    let mut is_aggregate = |part: &Expr| matches!(part, Expr::Call(call) if call.over.is_none());
    let groups: Vec<Vec<Row>> = if let [key] = select.group_by.as_slice() {
        rows.sort_by_key(|row| value(key, at(row)));
        rows.chunk_by(|a, b| value(key, at(a)) == value(key, at(b))).map(<[Row]>::to_vec).collect()
    } else if items.iter().any(|item| item.any(&mut is_aggregate)) {
        vec![rows.clone()]
    } else {
        rows.iter().map(|row| vec![row.clone()]).collect()
    };
    let places = groups.iter().map(|group| At { row: group.first().unwrap_or(outer), group, all: &rows });
    let kept = places.filter(|&at| holds(select.having.as_ref(), at));
    let result = kept.map(|at| items.iter().map(|item| value(item, at)).collect()).collect();
    if select.distinct { unique(result) } else { result }
}

fn nulls(from: &Source) -> Row {
    match from {
        Source::Table { alias, .. } | Source::Query { alias, .. } => vec![(alias.clone().unwrap(), [None; 2])],
        Source::Join(join) => [nulls(&join.left), nulls(&join.right)].concat(),
        _ => panic!(),
    }
}

fn source(from: &Source, outer: &Row) -> Vec<Row> {
    let named =
        |rows: Vec<Vec<Cell>>| rows.iter().map(|row| vec![(nulls(from).remove(0).0, [row[0], row[1]])]).collect();
    match from {
        Source::Table { name, .. } => {
            let (.., rows) = TABLES.iter().find(|table| table.0 == name.name).unwrap();
            named(cells(rows).iter().map(|row| row.iter().map(|cell| cell.parse().ok()).collect()).collect())
        }
        Source::Query { query: inner, .. } => named(query(inner, outer)),
        Source::Join(join) => {
            let (left, right) = (source(&join.left, outer), source(&join.right, outer));
            let Constraint::On(on) = &join.constraint else { panic!() };
            let meet = |left: &Row, right: &Row| holds(Some(on), at(&[&outer[..], left, right].concat()));
            let mut rows = Vec::new();
            for one in &left {
                rows.extend(right.iter().filter(|other| meet(one, other)).map(|other| [&one[..], other].concat()));
                if matches!(join.kind, JoinKind::Left | JoinKind::Full) && !right.iter().any(|other| meet(one, other)) {
                    rows.push([one.clone(), nulls(&join.right)].concat());
                }
            }
            if matches!(join.kind, JoinKind::Right | JoinKind::Full) {
                let alone = right.iter().filter(|other| !left.iter().any(|one| meet(one, other)));
                rows.extend(alone.map(|other| [nulls(&join.left), other.clone()].concat()));
            }
            rows
        }
        _ => panic!(),
    }
}

/// `OR` if one that is true decides, and `AND` if one that is false does.
fn connect(all: impl Iterator<Item = Cell>, deciding: i64) -> Cell {
    let all: Vec<_> = all.collect();
    if all.contains(&Some(deciding)) { Some(deciding) } else { (!all.contains(&None)).then_some(1 - deciding) }
}

fn compare(left: Cell, comparison: Comparison, right: Cell) -> Cell {
    Some(i64::from(match comparison {
        Comparison::Same => left == right,
        Comparison::Distinct => left != right,
        Comparison::Equal => left? == right?,
        Comparison::NotEqual => left? != right?,
        Comparison::Less => left? < right?,
        Comparison::LessOrEqual => left? <= right?,
        Comparison::Greater => left? > right?,
        Comparison::GreaterOrEqual => left? >= right?,
    }))
}

fn value(expr: &Expr, at: At<'_>) -> Cell {
    let of = |expr: &Expr| value(expr, at);
    match expr {
        Expr::Literal(Datum::Int(number)) => Some((*number).into()),
        Expr::Column { table: Some(table), name } => {
            at.row.iter().find(|(alias, _)| *alias == table.name).unwrap().1[usize::from(name == "B")]
        }
        Expr::Arithmetic(left, Arithmetic::Add, right) => Some(of(left)? + of(right)?),
        Expr::Compare(left, comparison, right) => compare(of(left), *comparison, of(right)),
        Expr::And(all) => connect(all.iter().map(of), 0),
        Expr::Or(all) => connect(all.iter().map(of), 1),
        Expr::Not(inner) => Some(1 - of(inner)?),
        Expr::IsNull(inner) => Some(of(inner).is_none().into()),
        Expr::Case { branches, otherwise, .. } => {
            of(branches.iter().find(|(when, _)| of(when) == Some(1)).map(|(_, then)| then).or(otherwise.as_deref())?)
        }
        Expr::Subquery(inner) => query(inner, at.row).first()?[0],
        Expr::Exists(inner) => Some((!query(inner, at.row).is_empty()).into()),
        Expr::Quantified { value: left, comparison, all, query: inner } => {
            connect(query(inner, at.row).iter().map(|row| compare(of(left), *comparison, row[0])), (!all).into())
        }
        Expr::Call(call) => aggregate(call, at),
        _ => panic!("{expr}"),
    }
}

fn aggregate(call: &Call, here: At<'_>) -> Cell {
    let rows: Vec<_> = match call.over.as_ref().map(|window| &window.partition_by[0]) {
        Some(key) => here.all.iter().filter(|row| value(key, at(row)) == value(key, here)).collect(),
        None => here.group.iter().collect(),
    };
    let mut values: Vec<_> = rows
        .into_iter()
        .filter_map(|row| call.arguments.first().map_or(Some(1), |argument| value(argument, at(row))))
        .collect();
    values.sort_unstable();
    if call.distinct {
        values.dedup();
    }
    match call.name.as_str() {
        "COUNT" => Some(values.len() as i64),
        "MIN" => values.first().copied(),
        "MAX" => values.last().copied(),
        _ => values.into_iter().reduce(|sum, value| sum + value),
    }
}
