//! What is refused, and the limits.

use firesteel_sql_api::ErrorKind;

use crate::rig::{check, run};

#[test]
fn causes_are_named() {
    check(
        r#"SELECT * FROM nowhere => !Failed to parse query. Table "NOWHERE" not found
        SELECT x.* FROM city => !Table "X" not found
        SELECT nothing FROM city => !Failed to parse query. Column "NOTHING" not found
        SELECT city.id FROM city c => !Column "CITY.ID" not found
        SELECT mixed FROM kinds => !there is "mixed"
        SELECT id FROM city, person => !Ambiguous column name "ID"
        SELECT * FROM city JOIN person USING (title) => !Column "TITLE" not found
        SELECT id FROM city WHERE count(*) > 1 => !Invalid use of an aggregate function in WHERE
        SELECT sum(count(*)) FROM city => !Invalid use of an aggregate function in an aggregate
        SELECT id FROM city WHERE rank() OVER () = 1 => !Invalid use of a window function in WHERE
        SELECT rank() FROM city => !RANK needs OVER
        SELECT lower(title) OVER () FROM city => !LOWER is not an aggregate or a window function
        SELECT sum(id) OVER (ROWS BETWEEN 1 FOLLOWING AND CURRENT ROW) FROM city => !ends before it starts
        SELECT DISTINCT title FROM city ORDER BY id => !Order by expression "ID" must be in the result list
        SELECT id FROM city ORDER BY 2 => !ORDER BY 2 is not a position
        SELECT id FROM city LIMIT id => !LIMIT must be a constant
        SELECT id FROM city UNION SELECT 1, 2 => !Column count does not match
        SELECT (SELECT * FROM city) => !The subquery has 2 columns, and must have 1
        WITH r (n) AS (SELECT 1 UNION ALL SELECT r.n FROM r, r s) SELECT * FROM r => !may read itself only once
        SELECT (WITH r (n) AS (SELECT id UNION SELECT n FROM r) SELECT n FROM r) FROM city => !cannot name the columns of a query around it
        SELECT * FROM u FULL JOIN v ON EXISTS (SELECT 1 FROM t WHERE a = u.a AND b = v.b) => !cannot name columns of both sides"#,
    );
    assert_eq!(run("SELECT * FROM nowhere", &[]).unwrap_err().kind, ErrorKind::NoSuchTable);
}

fn repeated(count: usize, separator: &str, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect::<Vec<_>>().join(separator)
}

#[test]
fn long_queries_run() {
    check(&format!("SELECT count(*) FROM city WHERE id IN ({}) => 3", repeated(5000, ",", |n| n.to_string())));
    check(&format!("SELECT count(*) FROM city WHERE {} => 3", repeated(500, " OR ", |n| format!("id = {n}"))));
    check(&format!("SELECT count(*) FROM ({}) => 200", repeated(200, " UNION ", |n| format!("SELECT {n}"))));
    check(&format!("SELECT {} FROM city WHERE id = 1 => 40", repeated(40, " + ", |_| "id".to_owned())));
    let digits = |separator| repeated(280, separator, |n| n.to_string());
    check(&format!("SELECT id || {} FROM city WHERE id = 1 => 1{}", digits(" || "), digits("")));
    check(&format!("SELECT {}id{} FROM city WHERE id = 1 => 1", "(SELECT ".repeat(25), ")".repeat(25)));
}

#[test]
fn short_queries_that_would_grow_without_end_are_refused() {
    let doubling = repeated(40, ", ", |n| format!("c{} AS (SELECT * FROM c{n} UNION ALL SELECT * FROM c{n})", n + 1));
    check(&format!("WITH c0 AS (SELECT 1), {doubling} SELECT * FROM c40 => !too complex"));
    let squaring = repeated(40, ", ", |n| format!("c{} AS (SELECT a * a a FROM c{n})", n + 1));
    check(&format!("WITH c0 AS (SELECT a FROM v), {squaring} SELECT (SELECT a FROM c40) => !too complex"));
    check(&format!("SELECT y{} FROM kinds => !too complex", " BETWEEN y AND y".repeat(40)));
    check(&format!("SELECT 1{} => !too complex", " EXCEPT SELECT 2".repeat(2000)));
}
