//! The subqueries that engines are known to get wrong.

use crate::rig::{check, optimized};

#[test]
fn scalar() {
    check(
        "SELECT id, (SELECT count(*) FROM person WHERE city = c.id) FROM city c => 1,2 | 2,1 | 3,0
        SELECT id FROM city c WHERE (SELECT count(*) + 1 FROM person WHERE city = c.id) = 1 => 3
        SELECT (SELECT count(*) FROM person WHERE city = c.id HAVING count(*) < 2) FROM city c => NULL | 1 | 0
        SELECT (SELECT count(*) FROM person WHERE city = c.id GROUP BY city) FROM city c => 2 | 1 | NULL
        SELECT (SELECT count(*) FROM person q WHERE q.salary < p.salary OR p.salary IS NULL) FROM person p ORDER BY id => 0 | 1 | 1 | 4
        SELECT (SELECT name FROM person WHERE city = c.id ORDER BY salary DESC LIMIT 1) FROM city c => Bob | Cid | NULL
        SELECT (SELECT title || p.name FROM city WHERE id = p.city) FROM person p WHERE id > 2 => RomeCid | NULL
        SELECT (SELECT 7 FROM city WHERE id = p.city), (SELECT p.id + 1) FROM person p WHERE id > 2 => 7,4 | NULL,5
        SELECT (SELECT sum(a * c.id) FROM v) FROM city c => 8 | 16 | 24
        SELECT (SELECT (SELECT count(*) FROM v WHERE a > c.id AND b >= p.id) FROM person p WHERE p.id = c.id) FROM city c => 3 | 1 | 0
        SELECT (SELECT a FROM e) => NULL
        SELECT city, (SELECT title FROM city WHERE id = p.city), count(*) FROM person p GROUP BY city => 1,Oslo,2 | 2,Rome,1 | NULL,NULL,1
        SELECT (SELECT title FROM city WHERE id = city), count(*) FROM person GROUP BY (SELECT title FROM city WHERE id = city) => Oslo,2 | Rome,1 | NULL,1
        SELECT sum((SELECT max(a) FROM v WHERE a <= p.id)) FROM person p => 8
        SELECT city FROM person GROUP BY city HAVING count(*) > (SELECT min(b) FROM v) => 1",
    );
}

#[test]
fn several_rows_are_an_error_only_where_they_are_asked_for() {
    check(
        "SELECT (SELECT a FROM v) => !Scalar subquery contains more than one row
        SELECT (SELECT name FROM person WHERE city = c.id) FROM city c => !Scalar subquery contains more than one row
        SELECT (SELECT name FROM person WHERE city = c.id) FROM city c WHERE id > 1 => Cid | NULL
        SELECT id FROM city c WHERE id > 1 AND (SELECT name FROM person WHERE city = c.id) = 'Cid' => 2
        SELECT CASE WHEN id > 1 THEN (SELECT name FROM person WHERE city = c.id) END FROM city c => NULL | Cid | NULL
        SELECT (SELECT 6 / a FROM u WHERE a = c.id) FROM city c => 6 | 3 | NULL",
    );
}

#[test]
fn of_every_type() {
    let same = |column: &str| {
        format!(
            "SELECT (SELECT {column} FROM kinds WHERE id = k.id) IS {column}, \
             (SELECT count(*) FROM kinds WHERE {column} = k.{column} OR k.{column} IS NULL) FROM kinds k => TRUE,1 | TRUE,2\n"
        )
    };
    check(&["u", "d", "t", "f", "y", "x", "\"mixed\""].map(same).concat());
    check(
        "SELECT (SELECT NULL FROM v LIMIT 1), (SELECT count(*) FROM v WHERE a > 2 OR n IS NULL) FROM (SELECT NULL n) => NULL,3",
    );
}

#[test]
fn membership_with_nulls() {
    check(
        "SELECT id FROM city WHERE id NOT IN (SELECT city FROM person) =>
        SELECT id FROM city WHERE id NOT IN (SELECT city FROM person WHERE city IS NOT NULL) => 3
        SELECT id FROM person WHERE city NOT IN (SELECT a FROM e) => 1 | 2 | 3 | 4
        SELECT id IN (SELECT city FROM person) FROM city ORDER BY id => TRUE | TRUE | NULL
        SELECT city IN (SELECT a FROM v) FROM person ORDER BY id => FALSE | FALSE | TRUE | NULL
        SELECT id FROM person WHERE id = 4 OR id + 1 IN (SELECT a FROM v WHERE b = city) => 1 | 2 | 4
        SELECT (a, b) IN (SELECT a, b FROM u WHERE a > 0) FROM t WHERE b IS NOT 1 ORDER BY a => FALSE | TRUE | NULL | FALSE
        SELECT id FROM city WHERE (id, 2) IN (SELECT a, b FROM u) => 1 | 2
        SELECT id FROM person WHERE salary IN (SELECT id * 100 FROM city) => 2 | 3
        SELECT city + 1 FROM person GROUP BY city + 1 HAVING city + 1 IN (SELECT a FROM v) => 2 | 3
        SELECT city FROM person GROUP BY city HAVING count(*) IN (SELECT a FROM v) => 1",
    );
}

#[test]
fn any_and_all() {
    check(
        "SELECT id FROM person WHERE salary >= ALL (SELECT salary FROM person WHERE salary > 0) => 2 | 3
        SELECT id FROM person WHERE salary >= ALL (SELECT salary FROM person) =>
        SELECT NULL > ALL (SELECT a FROM e), NULL = ANY (SELECT a FROM e), 1 < ANY (SELECT NULL) => TRUE,FALSE,NULL
        SELECT id <> ANY (SELECT a FROM v WHERE a > 2), id = ALL (SELECT a FROM v WHERE a >= id) FROM city ORDER BY id => TRUE,FALSE | TRUE,FALSE | FALSE,TRUE
        SELECT 10 > ALL (SELECT '9' UNION SELECT '10') => FALSE",
    );
}

#[test]
fn existence() {
    check(
        "SELECT id FROM city c WHERE NOT EXISTS (SELECT * FROM person WHERE city = c.id AND id <> c.id) => 3
        SELECT EXISTS (SELECT 1 FROM person WHERE city > c.id), EXISTS (SELECT max(a) FROM e) FROM city c ORDER BY id => TRUE,TRUE | FALSE,TRUE | FALSE,TRUE
        SELECT id FROM city c WHERE EXISTS (SELECT 1 FROM person WHERE city = c.id LIMIT 1 OFFSET 1) => 1
        SELECT id FROM city c WHERE EXISTS (SELECT a FROM v WHERE a > c.id INTERSECT SELECT c.id + 1) => 1 | 2
        SELECT count(*) FROM city WHERE EXISTS (SELECT 1 FROM v) AND NOT EXISTS (SELECT 1 FROM e) => 3
        SELECT c.id, p.id FROM city c LEFT JOIN person p ON p.id = (SELECT max(id) FROM person WHERE city = c.id) => 1,2 | 2,3 | 3,NULL
        SELECT c.id, p.id FROM city c LEFT JOIN person p ON EXISTS (SELECT 1 FROM v WHERE a = c.id AND b = p.id) => 1,NULL | 2,1 | 3,1 | 3,3",
    );
}

/// Were the outer rows computed again for the domain, they would be other rows, and the counts would be null.
#[test]
fn outer_rows_are_computed_once() {
    check("SELECT sum((SELECT count(*) FROM v WHERE a > r)) FROM (SELECT rand() r FROM t) => 18");
}

#[test]
fn the_usual_forms_read_each_table_once() {
    for sql in [
        "SELECT id FROM city c WHERE EXISTS (SELECT 1 FROM person WHERE city = c.id AND id <> c.id)",
        "SELECT id FROM city WHERE id IN (SELECT city FROM person GROUP BY city HAVING count(*) > 1)",
        "SELECT id FROM city c WHERE id < (SELECT 0.2 * avg(salary) FROM person WHERE city = c.id)",
        "SELECT (SELECT name || c.title FROM person WHERE city = c.id ORDER BY id LIMIT 1) FROM city c",
    ] {
        let plan = optimized(sql);
        assert!(
            plan.matches("TableScan").count() == 2 && !plan.contains("Materialized") && !plan.contains("Cross"),
            "{plan}"
        );
    }
}
