use firesteel_sql_api::{ErrorKind, SqlType};
use firesteel_sql_rows::Datum;

use crate::*;

#[path = "../../../e2e/fuzz/mutations.rs"]
mod mutations;

fn one(sql: &str) -> Statement {
    let mut all = parse(sql).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(all.len(), 1, "{sql}");
    all.remove(0).statement
}

fn expr(text: &str) -> Expr {
    let Statement::Query(query) = one(&format!("SELECT {text}")) else { panic!() };
    let Body::Select(mut select) = query.body else { panic!() };
    let Item::Expr { expr, alias: None } = select.items.remove(0) else { panic!("{text} has an alias") };
    expr
}

fn public(name: &str) -> TableName {
    TableName { schema: None, name: name.to_owned() }
}

#[test]
fn operators_bind_as_in_h2() {
    for (text, tree) in [
        ("a + b * -c - 1", "((A + (B * (- C))) - 1)"),
        ("a || b + 1 = c", "((A || (B + 1)) = C)"),
        ("NOT a = 1 OR b AND (c AND d) OR e", "((NOT (A = 1)) OR (B AND C AND D) OR E)"),
        ("a NOT BETWEEN 1 AND 2 AND b IS NOT NULL", "((NOT (A BETWEEN 1 AND 2)) AND (NOT (B IS NULL)))"),
        ("a IS NOT DISTINCT FROM b", "(A IS B)"),
        ("a IS NOT TRUE", "(A IS NOT TRUE)"),
        ("-a::int", "(- CAST(A AS INTEGER))"),
        ("1--2\n-3", "(1 - 3)"),
        ("(a, b) IN ((1, 2))", "(ROW(A, B) IN(ROW(1, 2)))"),
        ("\"a\"\"b\".`c`.Größe", "a\"b.C.GRÖSSE"),
    ] {
        assert_eq!(expr(text).to_string(), tree);
    }
}

#[test]
fn numbers_are_exact_and_as_narrow_as_they_can_be() {
    for (text, ty, value) in [
        ("-2147483648", SqlType::Int, "-2147483648"),
        ("2147483648", SqlType::BigInt, "2147483648"),
        ("9223372036854775808", SqlType::Decimal, "9223372036854775808"),
        (".10", SqlType::Decimal, "0.10"),
        ("15e-1", SqlType::Decimal, "1.5"),
        ("0xff", SqlType::Int, "255"),
        ("1L", SqlType::BigInt, "1"),
    ] {
        let Expr::Literal(number) = expr(text) else { panic!("{text}") };
        assert_eq!((number.sql_type(), number.to_string().as_str()), (ty, value));
    }
    assert_eq!(expr("1e300"), Expr::Literal(Datum::Double(1e300)));
}

#[test]
fn spellings_mean_the_same() {
    for (odd, plain) in [
        ("select top 5 a from t use index (i) minus select 1", "(SELECT a FROM t LIMIT 5) EXCEPT SELECT 1"),
        ("SELECT /*+ hint */ a FROM t LIMIT 1, 2 // note", "SELECT a FROM t OFFSET 1 ROW FETCH FIRST 2 ROWS ONLY"),
        (
            "\u{feff}SELECT\u{a0}{fn lower(N'a')}, {d '2020-01-02'}, $$it's$$",
            "SELECT LOWER('a'), DATE '2020-01-02', 'it''s'",
        ),
        ("SELECT CONVERT(a, INT(11)), a::FLOAT(10)", "SELECT CAST(a AS INTEGER), CAST(a AS REAL)"),
        (
            "SELECT d - INTERVAL '3' MONTH, d + INTERVAL '1 days'",
            "SELECT DATEADD(MONTH, -(3), d), DATEADD('DAY', 1, d)",
        ),
        (
            "SELECT TRIM(LEADING 'x' FROM s), SUBSTRING(s FOR 2), POSITION('a' IN s)",
            "SELECT LTRIM(s, 'x'), SUBSTRING(s, 1, 2), POSITION('a', s)",
        ),
        ("SELECT EXTRACT(YEAR FROM SYSDATE), a REGEXP 'b'", "SELECT EXTRACT('YEAR', SYSDATE()), REGEXP_LIKE(a, 'b')"),
        ("SELECT a IN ((SELECT 1) UNION (SELECT 2)), a IN ?", "SELECT a = ANY (SELECT 1 UNION SELECT 2), a IN (?1)"),
        ("SELECT * FROM (((SELECT 1)) UNION SELECT 2) x", "SELECT * FROM (SELECT 1 UNION SELECT 2) AS x"),
        (
            "SELECT rank() OVER (w ORDER BY b) FROM t WINDOW w AS (PARTITION BY a)",
            "SELECT RANK() OVER (PARTITION BY a ORDER BY b) FROM t",
        ),
        ("SELECT a FROM t ORDER BY a DESC NULL LAST", "SELECT a FROM t ORDER BY a DESC"),
        ("INSERT INTO t SET a = 1, b = DEFAULT", "INSERT INTO t (a, b) VALUES (1, DEFAULT)"),
        ("WITH c AS (SELECT 1) INSERT INTO t (SELECT * FROM c)", "INSERT INTO t WITH c AS (SELECT 1) SELECT * FROM c"),
        ("UPDATE t x SET (x.a, b) = (1, 2)", "UPDATE t AS x SET a = 1, b = 2"),
        (
            "UPDATE t SET (a, b) = (SELECT 1, 2)",
            "UPDATE t SET a = (SELECT a FROM (SELECT 1, 2) z (a, b)), b = (SELECT b FROM (SELECT 1, 2) z (a, b))",
        ),
        ("MERGE INTO t (a, b,) VALUES (1, 2,)", "MERGE INTO t (a, b) VALUES (1, 2)"),
        ("DELETE TOP 1 FROM t", "DELETE FROM t LIMIT 1"),
        ("DROP TABLE t IF EXISTS", "DROP TABLE IF EXISTS t CASCADE"),
        (
            "CREATE TABLE t (id INT(11) PRIMARY KEY, n NUMBER(5),)",
            "CREATE TABLE t (id INT, n DECIMAL(5, 0) NULL, CONSTRAINT k PRIMARY KEY (id))",
        ),
    ] {
        let tree = |sql| format!("{:?}", one(sql)).replace("Some(\"Z\")", "None");
        assert_eq!(tree(odd), tree(plain), "{odd}");
    }
}

#[test]
fn tables_and_indexes() {
    let sql = "CREATE TABLE IF NOT EXISTS s.t (key INT, value CHAR(3) DEFAULT 'x' NOT NULL, PRIMARY KEY (key)) WITH \"backups = 1, wrap_key\"";
    let Statement::Ddl(Ddl::CreateTable(table)) = one(sql) else { panic!() };
    assert_eq!(
        (table.table.to_string(), table.if_not_exists, table.primary_key),
        ("S.T".into(), true, vec!["KEY".into()])
    );
    assert_eq!(table.parameters, [("BACKUPS".into(), Some("1".into())), ("WRAP_KEY".into(), None)]);
    let value = &table.columns[1];
    assert_eq!(
        (value.ty.to_string(), value.not_null, &value.default),
        ("VARCHAR(3)".into(), true, &Some(Datum::Varchar("x".into())))
    );

    let columns = vec![("A".into(), true), ("B".into(), false)];
    let index = CreateIndex {
        name: None,
        table: public("T"),
        if_not_exists: false,
        full_text: true,
        columns,
        inline_size: Some(9),
    };
    assert_eq!(
        one("CREATE FULLTEXT INDEX ON t (a DESC, b) PARALLEL 2 INLINE_SIZE 9"),
        Statement::Ddl(Ddl::CreateIndex(index))
    );
    let dropped = Ddl::DropColumns {
        table: public("T"),
        if_table_exists: true,
        if_exists: false,
        columns: vec!["A".into(), "B".into()],
    };
    assert_eq!(one("ALTER TABLE IF EXISTS t DROP COLUMN (a, b)"), Statement::Ddl(dropped));
}

#[test]
fn commands() {
    let streaming = Streaming { allow_overwrite: true, batch_size: Some(5), ..Streaming::default() };
    assert_eq!(one("SET STREAMING 1 BATCH_SIZE 5 ALLOW_OVERWRITE ON"), Statement::SetStreaming(Some(streaming)));
    assert_eq!(one("KILL QUERY ASYNC 'q'"), Statement::KillQuery { id: "q".into(), wait: false });
    let Statement::Copy(copy) = one("COPY FROM 'C:\\a.csv' INTO t (a) FORMAT CSV HEADER TRIM OFF DELIMITER ';'") else {
        panic!()
    };
    assert_eq!(
        (copy.file, copy.header, copy.trim, copy.delimiter),
        ("C:\\a.csv".into(), Some(true), Some(false), Some(";".into()))
    );
}

#[test]
fn scripts() {
    let script = "-- first\r\nSELECT ';', ?, ? ;; /* ; */ SELECT ?3; SELECT 'open;";
    assert_eq!(split(script), Split { complete: vec!["SELECT ';', ?, ?", "SELECT ?3"], open: Some("SELECT 'open;") });
    assert_eq!(split("SELECT 1; -- done").open, None);
    let parsed = parse(&format!("{script}'")).unwrap();
    let summary: Vec<_> = parsed.iter().map(|parsed| (parsed.text.as_str(), parsed.parameters)).collect();
    assert_eq!(summary, [("SELECT ';', ?, ?", 2), ("SELECT ?3", 3), ("SELECT 'open;'", 0)]);
    assert_eq!(parse(" ; "), Ok(Vec::new()));
}

#[test]
fn errors_name_the_cause() {
    use ErrorKind::{Parsing, Unsupported};
    for (sql, kind, part) in [
        (
            "SELECT a,\n FROM t",
            Parsing,
            "Failed to parse query. Syntax error in SQL statement \"SELECT a,\n [*]FROM t\" at line 2, column 2; expected an expression",
        ),
        ("SELECT 'a", Parsing, "the quote is never closed"),
        ("SELECT ‘a’", Parsing, "typographic quotes"),
        ("S\0E\0L\0", Parsing, "expected a statement"),
        ("SELECT 1\u{200b}", Parsing, "U+200B"),
        ("SELECT 1O", Parsing, "expected a number"),
        ("SELECT ?, ?1", Parsing, "cannot be mixed"),
        ("SELECT ?99999999999", Parsing, "to number 100000"),
        ("CREATE TABLE order (a INT)", Parsing, "ORDER is one only in double quotes"),
        ("CREATE TABLE t (a STRING)", Parsing, "Unknown data type: \"STRING\""),
        ("INSERT INTO t VALUES (1), (1, 2)", Parsing, "row 2 of VALUES has 2"),
        ("UPDATE t SET a = 1, a = 2", Parsing, "Duplicate column name \"A\""),
        ("SELECT rank() OVER w FROM t WINDOW w AS (w)", Parsing, "nested more than"),
        ("CREATE TABLE t (a INT AUTO_INCREMENT)", Unsupported, "AUTO_INCREMENT"),
        ("CREATE TABLE t (a DATE DEFAULT NOW())", Unsupported, "must be a constant"),
        ("CREATE UNIQUE INDEX i ON t (a)", Unsupported, "UNIQUE indexes"),
        ("CREATE USER u WITH PASSWORD 'p'", Unsupported, "CREATE USER"),
        ("SELECT a FROM t FOR UPDATE", Unsupported, "FOR UPDATE"),
    ] {
        let error = parse(sql).unwrap_err();
        assert!(error.kind == kind && error.message.contains(part), "{sql}: {error:?}");
    }
}

/// The deepest text of each shape that is accepted can be parsed, copied, compared, printed and dropped on a small stack.
#[test]
fn depth_is_limited() {
    let shapes = [
        ("SELECT ", "(", "1", ")"),
        ("SELECT ", "- NOT ", "a", ""),
        ("SELECT ", "f(", "1", ")"),
        ("SELECT ", "f() OVER (ORDER BY ", "1", ")"),
        ("SELECT ", "CASE WHEN a THEN ", "1", " END"),
        ("SELECT ", "a IN (", "1", ")"),
        ("SELECT ", "(SELECT ", "1", ")"),
        ("SELECT ", "EXISTS (SELECT 1 FROM t JOIN t ON ", "1", ")"),
        ("SELECT ", "", "1", " + 1"),
        ("SELECT ", "(", "1", " + 1 + 1 + 1 + 1)"),
        ("SELECT ", "", "a", " IS NOT NULL"),
        ("SELECT * FROM ", "(SELECT * FROM ", "t", ")"),
        ("SELECT * FROM ", "(", "t", ")"),
        ("SELECT * FROM ", "", "t", " JOIN t"),
        ("SELECT * FROM ", "", "t", " LEFT JOIN t"),
        ("", "(", "SELECT 1", " UNION SELECT 1 LIMIT 1)"),
        ("", "WITH c AS (", "SELECT 1", ") SELECT 1"),
    ];
    let check = move || {
        for (start, open, middle, close) in shapes {
            let text = |depth| format!("{start}{}{middle}{}", open.repeat(depth), close.repeat(depth));
            let depths: Vec<_> = (0..=MAX_DEPTH).collect();
            let deepest = depths.partition_point(|&depth| parse(&text(depth)).is_ok()) - 1;
            assert!(deepest >= 15 && fuzz::text(text(deepest).as_bytes()), "{open}{close}: {deepest}");
            let tree = one(&text(deepest));
            assert_eq!(format!("{:?}", tree.clone()), format!("{tree:?}"));
            assert!(parse(&text(10_000)).unwrap_err().message.contains("more than"), "{open}{close}");
        }
    };
    std::thread::Builder::new().stack_size(3 << 19).spawn(check).unwrap().join().unwrap();
}

#[test]
fn length_is_limited_only_by_tokens_and_bytes() {
    assert_eq!(expr(&format!("a{}", " AND a".repeat(20_000))).conjuncts().len(), 20_001);
    assert!(parse(&format!("SELECT 1{}", " UNION SELECT 1".repeat(5000))).is_ok());
    assert!(parse(&",".repeat(MAX_TOKENS + 1)).unwrap_err().message.contains("more than 1000000"));
    assert!(parse(&" ".repeat(MAX_TEXT_BYTES + 1)).unwrap_err().message.contains("the limit is"));
}

#[test]
fn damaged_text_is_refused_or_parsed() {
    mutations::check("dialect", "", fuzz::text);
}
