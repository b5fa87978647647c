//! The clauses of a query, one by one.

use firesteel_binary::Value;
use firesteel_sql_rows::Datum;

use crate::rig::{check, check_with, columns, optimized, parameters};

#[test]
fn select_lists() {
    check(
        "SELECT * FROM city WHERE id = 1 => 1,Oslo
        SELECT _key, c.*, id, id FROM public.city c WHERE c._key = 2 => 2,2,Rome,2,2
        SELECT public.city.title FROM ignite.public.city WHERE id = 3 => Bern
        SELECT 1, 1, NULL, 0.1 + 0.2, 'it''s' => 1,1,NULL,0.3,it's
        SELECT * FROM dual => 1
        SELECT schema(), database() => PUBLIC,IGNITE
        SELECT CASE city WHEN 1 THEN 'one' WHEN NULL THEN 'never' ELSE name END FROM person => one | one | Cid | Dee
        SELECT id FROM person WHERE (city, id) > (1, 1) => 2 | 3
        SELECT id FROM person WHERE (city, id) IN ((1, 2), (2, 3), (9, 9)) => 2 | 3
        SELECT id FROM person WHERE city IS NOT 1 => 3 | 4
        SELECT id FROM person WHERE salary NOT BETWEEN 150 AND 250 OR name LIKE '%' || 'e' => 1 | 4
        SELECT DISTINCT NULL, city FROM person => NULL,1 | NULL,2 | NULL,NULL",
    );
}

#[test]
fn labels_and_types() {
    let described =
        |sql| columns(sql).iter().map(|column| format!("{} {}", column.name, column.ty.sql.name())).collect::<Vec<_>>();
    assert_eq!(
        described(
            "SELECT p.id, id AS \"x\", count(*), (id + 1) * 2, 1, 5000000000, 1.5, 'a' FROM person p GROUP BY id"
        ),
        [
            "ID INTEGER",
            "x INTEGER",
            "COUNT(*) BIGINT",
            "(ID + 1) * 2 INTEGER",
            "1 INTEGER",
            "5000000000 BIGINT",
            "1.5 DECIMAL",
            "'a' VARCHAR"
        ]
    );
    let origins: Vec<_> = columns("SELECT n, n || 'x' FROM (SELECT name n FROM person)")
        .into_iter()
        .map(|column| column.origin)
        .collect();
    assert_eq!(origins, [Some(("PUBLIC".into(), "PERSON".into())), None]);
}

#[test]
fn orders_and_limits() {
    check(
        "SELECT city FROM person ORDER BY city => NULL | 1 | 1 | 2
        SELECT city FROM person ORDER BY 1 DESC => 2 | 1 | 1 | NULL
        SELECT city FROM person ORDER BY city ASC NULL LAST => 1 | 1 | 2 | NULL
        SELECT -id AS id FROM person ORDER BY id LIMIT 2 => -4 | -3
        SELECT -id AS n FROM person ORDER BY -n LIMIT 1, 2 => -2 | -3
        SELECT TOP 1 name FROM person ORDER BY salary DESC, id DESC => Cid
        SELECT id FROM city ORDER BY id OFFSET 1 ROW FETCH NEXT 1 + 0 ROWS ONLY => 2
        SELECT id FROM city ORDER BY id LIMIT -1 OFFSET 2 => 3
        SELECT id FROM city ORDER BY id LIMIT 9223372036854775807 OFFSET 2 => 3
        SELECT id FROM city ORDER BY id LIMIT 2147483647 OFFSET 2 => 3
        SELECT id FROM city ORDER BY id LIMIT 1 OFFSET 9223372036854775807 =>
        SELECT id FROM city LIMIT 0 =>
        SELECT DISTINCT city + 1 FROM person ORDER BY city + 1 DESC => 3 | 2 | NULL
        SELECT id FROM (SELECT id FROM person ORDER BY id DESC LIMIT 2) ORDER BY id => 3 | 4
        SELECT id FROM person ORDER BY 'x', (SELECT title FROM city WHERE id = city) DESC, id => 3 | 1 | 2 | 4",
    );
}

#[test]
fn joins() {
    check(
        "SELECT name, title FROM person p, city c WHERE p.city = c.id AND p.id > 1 => Bob,Oslo | Cid,Rome
        SELECT name, title FROM person p LEFT JOIN city c ON p.city = c.id AND c.id > 1 WHERE p.id > 1 => Bob,NULL | Cid,Rome | Dee,NULL
        SELECT p.id, c.id FROM person p RIGHT JOIN city c ON p.city = c.id => 1,1 | 2,1 | 3,2 | NULL,3
        SELECT p.id, c.id FROM person p FULL JOIN city c ON p.city = c.id => 1,1 | 2,1 | 3,2 | NULL,3 | 4,NULL
        SELECT * FROM city NATURAL JOIN person WHERE id = 3 => 3,Bern,Cid,2,200
        SELECT * FROM u JOIN v USING (a) => 2,2,1
        SELECT a, u.a, v.a FROM u FULL JOIN v USING (a) WHERE a > 1 => 2,2,2 | 3,NULL,3 | 3,NULL,3
        SELECT a FROM u RIGHT JOIN v USING (a) JOIN t USING (a) => 2 | 3 | 3
        SELECT count(*) FROM t CROSS JOIN u JOIN v => 72
        SELECT c.id, p.id FROM city c LEFT JOIN person p JOIN v ON v.a = p.id ON p.city = c.id WHERE c.id <> 2 => 1,2 | 3,NULL
        SELECT count(*) FROM t JOIN u ON t.a IS u.a JOIN u w ON w.b = u.b => 8
        SELECT count(*) FROM u JOIN u w ON w.a IS NOT DISTINCT FROM u.a WHERE w.b = u.b => 3
        SELECT x, y FROM (VALUES (1, 'a'), (2.5, NULL)) v (x, y) => 1,a | 2.5,NULL
        SELECT sum(x) FROM system_range(1, 4) => 10
        SELECT c.title FROM text_search('public.city', 'any', 5) c WHERE id = 1 => Oslo",
    );
}

#[test]
fn groups() {
    check(
        "SELECT city, count(*), sum(salary) FROM person GROUP BY city => 1,2,300.5 | 2,1,200 | NULL,1,NULL
        SELECT count(*), count(a), max(a) FROM e => 0,0,NULL
        SELECT count(*) FROM e GROUP BY 'k' =>
        SELECT id % 2 AS odd, count(*) n FROM person GROUP BY odd HAVING n > 1 ORDER BY odd => 0,2 | 1,2
        SELECT id % 2 + 1, min(name) FROM person GROUP BY id % 2 ORDER BY max(id) => 2,Ann | 1,Bob
        SELECT city FROM person GROUP BY 1 HAVING count(DISTINCT salary) = 2 => 1
        SELECT 1 FROM person HAVING 1 = 1 => 1
        SELECT count(*) FILTER (WHERE id > 1), count(DISTINCT city) FROM person => 3,2
        SELECT c.id, c.title, count(*) FROM city c JOIN person p ON p.city = c.id GROUP BY c.id => 1,Oslo,2 | 2,Rome,1
        SELECT city, name FROM person WHERE id > 1 GROUP BY city HAVING name > 'B' ORDER BY name => 1,Bob | 2,Cid | NULL,Dee
        SELECT * FROM kinds WHERE id = 2 GROUP BY id => 2,NULL,NULL,NULL,NULL,NULL,NULL,NULL
        SELECT city, name FROM person GROUP BY city => !Column \"NAME\" must be in the GROUP BY list
        SELECT group_concat(name ORDER BY id DESC SEPARATOR ';') FROM person => Dee;Cid;Bob;Ann",
    );
}

#[test]
fn set_operations() {
    check(
        "SELECT a FROM t UNION SELECT a FROM u ORDER BY a => NULL | 0 | 1 | 2 | 3
        SELECT v.a FROM v UNION ALL SELECT 0.5 ORDER BY v.a LIMIT 2 => 0.5 | 2
        SELECT a FROM t INTERSECT SELECT a FROM u => 1 | 2 | NULL
        SELECT a FROM t INTERSECT ALL SELECT b FROM v => 1 | 1 | 3
        SELECT a FROM t MINUS SELECT a FROM u => 3
        SELECT a FROM t EXCEPT ALL SELECT a FROM u => 1 | 1 | 3
        SELECT 1 UNION SELECT 2 INTERSECT SELECT 2 => 2
        SELECT 1 UNION ALL SELECT 1 UNION SELECT 2 UNION ALL SELECT 2 => 1 | 2 | 2
        SELECT NULL UNION SELECT NULL => NULL
        (SELECT a FROM v ORDER BY a LIMIT 1) UNION ALL (SELECT a FROM v ORDER BY a DESC LIMIT 1) => 2 | 3",
    );
}

#[test]
fn common_tables() {
    check(
        "WITH c (n) AS (SELECT a FROM v), d AS (SELECT n + 1 n FROM c) SELECT c.n, d.n FROM c JOIN d ON c.n = d.n => 3,3 | 3,3
        WITH v AS (SELECT a FROM v UNION SELECT a + 1 FROM v) SELECT * FROM v => 2 | 3 | 4
        WITH m AS (SELECT max(a) a FROM v) SELECT (SELECT a FROM m), (SELECT a + 1 FROM m) => 3,4
        WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 3) SELECT * FROM r => 1 | 2 | 3
        WITH r (n) AS (SELECT 1 UNION SELECT n % 3 + 1 FROM r) SELECT sum(r.n * s.n) FROM r, r s => 36
        WITH RECURSIVE r (n, s) AS (SELECT 1, NULL UNION ALL SELECT n + 0.5, 'x' FROM r WHERE n < 2) SELECT * FROM r => 1,NULL | 1.5,x | 2,x
        WITH RECURSIVE r AS (SELECT id, name path FROM person WHERE id = 3 UNION ALL SELECT p.id, path || p.name FROM r JOIN person p ON p.id = r.id - 1) SELECT path FROM r WHERE id = 1 => CidBobAnn
        WITH RECURSIVE r (n) AS (SELECT 0 UNION ALL SELECT (SELECT min(a) FROM t WHERE a > n) FROM r WHERE n IS NOT NULL) SELECT * FROM r => 0 | 1 | 2 | 3 | NULL
        WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 4), s (k) AS (SELECT 1 UNION ALL SELECT k + n FROM s JOIN r ON n = k) SELECT * FROM s => 1 | 2 | 4 | 8
        WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 9 AND n NOT IN (SELECT a FROM v)) SELECT * FROM r => 1 | 2",
    );
}

#[test]
fn windows() {
    check(
        "SELECT row_number() OVER (ORDER BY id DESC), rank() OVER (ORDER BY salary) FROM person ORDER BY id => 4,2 | 3,3 | 2,3 | 1,1
        SELECT sum(id) OVER (ORDER BY salary), count(*) OVER () FROM person ORDER BY id => 5,4 | 10,4 | 10,4 | 4,4
        SELECT sum(salary) OVER w, min(id) OVER w FROM person WINDOW w AS (ORDER BY id ROWS 1 PRECEDING) ORDER BY id => 100.5,1 | 300.5,1 | 400,2 | 200,3
        SELECT avg(salary) OVER (ORDER BY id ROWS BETWEEN CURRENT ROW AND 1 FOLLOWING) FROM person ORDER BY id => 150.25 | 200 | 200 | NULL
        SELECT count(*) OVER (ORDER BY salary RANGE BETWEEN 99.5 PRECEDING AND CURRENT ROW) FROM person ORDER BY id => 1 | 3 | 3 | 1
        SELECT lag(city, 1, -id) OVER (ORDER BY id DESC), lead(name) OVER (ORDER BY id) FROM person ORDER BY id => 1,Bob | 2,Cid | NULL,Dee | -4,NULL
        SELECT ntile(2) OVER (ORDER BY id), nth_value(id, 2) OVER (PARTITION BY city ORDER BY id) FROM person ORDER BY id => 1,NULL | 1,2 | 2,NULL | 2,NULL
        SELECT city + 1, sum(count(*)) OVER (ORDER BY city + 1) FROM person GROUP BY city + 1 => NULL,1 | 2,3 | 3,4
        SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY city ORDER BY id DESC) n FROM person) WHERE n = 1 => 2 | 3 | 4
        SELECT id FROM person ORDER BY dense_rank() OVER (ORDER BY salary DESC), id LIMIT 3 => 2 | 3 | 1
        SELECT count(DISTINCT city) OVER (), count(*) FILTER (WHERE id > 1) OVER () FROM person LIMIT 1 => 2,3",
    );
}

#[test]
fn arguments() {
    let array = |value: Value<'_>| Datum::Other(value.encode(|_| None).unwrap().bytes.into());
    let numbers = array(Value::LongArray(vec![1, 3, 3]));
    let names = array(Value::list(vec![Value::String("Rome".into()), Value::Null]));
    check_with(
        &[Datum::BigInt(2), numbers, names, array(Value::list(Vec::new()))],
        "SELECT title FROM city WHERE id = ?1 => Rome
        SELECT id, title FROM city ORDER BY ?1 LIMIT ?1 => 3,Bern | 1,Oslo
        SELECT title FROM city JOIN TABLE(id INT = ?2) USING (id) => Oslo | Bern | Bern
        SELECT * FROM TABLE_DISTINCT(id INT = ?2, s VARCHAR = ?3) => 1,Rome | 3,NULL
        SELECT * FROM TABLE(id INT = (1, '2')) => 1 | 2
        SELECT * FROM TABLE(id INT = ?4) =>
        SELECT id FROM city WHERE id IN ?2 OR title IN (?3) => 1 | 2 | 3
        SELECT count(*) FROM city WHERE id NOT IN ?4 => 3
        SELECT ?5 => !Parameter \"#5\" is not set",
    );
}

#[test]
fn a_date_argument_beside_a_timestamp_is_its_instant() {
    let millis = 1_577_941_200_000_i64;
    let sent = [&[firesteel_binary::code::DATE][..], &millis.to_le_bytes()].concat();
    check_with(
        &[Datum::decode(&sent).unwrap()],
        "SELECT id FROM kinds WHERE t = ?1 AND d = ?1 AND t IN (?1) AND t = CAST(?1 AS TIMESTAMP) => 1
        SELECT id FROM kinds WHERE ?1 IN (SELECT t FROM kinds) => 1 | 2",
    );
}

#[test]
fn parameters_are_described() {
    let types = |sql| parameters(sql).iter().map(|info| info.ty.sql.name()).collect::<Vec<_>>().join(" ");
    assert_eq!(
        types("SELECT ? FROM person WHERE name LIKE ? AND ? < salary AND id IN (?, ?) LIMIT ?"),
        "OTHER VARCHAR DECIMAL INTEGER INTEGER BIGINT"
    );
    assert_eq!(types("INSERT INTO city VALUES (?, ?), (1 + ?, DEFAULT)"), "INTEGER VARCHAR INTEGER");
    assert_eq!(
        types("UPDATE person SET name = ? WHERE ? IN (SELECT title FROM city WHERE id = ?)"),
        "VARCHAR VARCHAR INTEGER"
    );
    assert_eq!(types("DELETE FROM kinds WHERE d BETWEEN ? AND ?"), "DATE DATE");
}

#[test]
fn commas_become_joins_and_conditions_reach_their_tables() {
    let plan = optimized(
        "SELECT name FROM person p, t, city c WHERE p.city = c.id AND t.a = c.id AND 10 / c.id > 1 AND p.id = 1",
    );
    assert!(!plan.contains("Cross Join") && plan.contains("Filter: p.ID = Int32(1)"), "{plan}");
}
