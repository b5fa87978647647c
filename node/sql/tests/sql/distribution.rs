//! Where the parts of a query run, and that its rows do not depend on that.

use firesteel_sql::{Limits, SqlConfig};
use firesteel_sql_api::{Request, Scope};

use crate::support::*;

const PEOPLE: usize = 300;

/// People lie with their cities, visits lie anywhere, and kinds are on every node. Some rows of each match nothing.
async fn fill(client: &Client) {
    let tables = [
        ("city (id INT PRIMARY KEY, kind INT) WITH \"backups=1\"", 40, (|n| format!("{n}, {}", n % 7)) as fn(_) -> _),
        (
            "person (id INT, city INT, age INT, PRIMARY KEY (id, city)) WITH \"affinity_key=city,backups=2\"",
            PEOPLE,
            |n| format!("{n}, {}, NULLIF({}, 0)", n % 37 + 5, n % 11),
        ),
        ("visit (id BIGINT PRIMARY KEY, city INT) WITH \"backups=1\"", 200, |n| format!("{n}, NULLIF({}, 9)", n % 50)),
        ("kind (id INT PRIMARY KEY, name VARCHAR) WITH \"template=replicated\"", 6, |n| format!("{}, 'k{n}'", n + 3)),
    ];
    for (table, count, row) in tables {
        client.sql(&format!("CREATE TABLE {table}")).await;
        let rows: Vec<String> = (0..count).map(|n: usize| format!("({})", row(n))).collect();
        client.sql(&format!("INSERT INTO {} VALUES {}", table.split(' ').next().unwrap(), rows.join(", "))).await;
    }
}

fn total(nodes: &[Node], metric: &str) -> u64 {
    nodes.iter().map(|node| node.metric(metric, None)).sum()
}

async fn settled() -> (Vec<Node>, [Client; 3]) {
    let (nodes, clients) = three().await;
    fill(&clients[0]).await;
    for node in &nodes {
        eventually("rebalanced", async || node.grid.metadata().summary().partitions_to_move == 0).await;
    }
    (nodes, clients)
}

/// Each with how many times rows are gathered, and an operator that is to run before they are.
const QUERIES: [(&str, usize, &str); 15] = [
    ("SELECT id, age * 2 FROM person WHERE age + id < 50", 1, "FilterExec"),
    ("SELECT age, COUNT(*), AVG(id), MAX(city) FROM person GROUP BY age", 1, "mode=Partial"),
    ("SELECT city, SUM(age) FROM person GROUP BY city", 1, "mode=Single"),
    ("SELECT id FROM person ORDER BY age + id DESC, id LIMIT 5 OFFSET 2", 1, "TopK"),
    ("SELECT p.id, c.kind FROM person p JOIN city c ON p.city = c.id", 1, "HashJoin"),
    ("SELECT p.id, c.id FROM person p FULL JOIN city c ON p.city = c.id", 1, "HashJoin"),
    ("SELECT c.id, COUNT(*) FROM person p LEFT JOIN city c ON p.city = c.id GROUP BY c.id", 1, "mode=Partial"),
    ("SELECT id FROM city c WHERE NOT EXISTS (SELECT 1 FROM person p WHERE p.city = c.id)", 1, "HashJoin"),
    ("SELECT c.id, k.name FROM city c LEFT JOIN kind k ON c.kind = k.id", 1, "HashJoin"),
    ("SELECT c.id, k.name FROM kind k LEFT JOIN city c ON c.kind = k.id", 1, "Read PUBLIC.CITY"),
    ("SELECT id FROM person WHERE age > (SELECT AVG(kind) FROM city)", 2, "Broadcast"),
    ("SELECT c.kind, COUNT(*) FROM person p JOIN city c ON p.age = c.id GROUP BY c.kind", 2, "Broadcast"),
    ("SELECT v.id, c.kind FROM visit v JOIN city c ON v.city = c.id", 2, "Read"),
    ("SELECT v.city, c.kind FROM visit v JOIN city c ON v.id = c.id", 2, "Read"),
    ("SELECT v.id, p.id FROM visit v JOIN person p ON v.city = p.city WHERE v.id = 7", 2, "join keys for [CITY]"),
];

async fn sorted(client: &Client, request: Request) -> Vec<String> {
    let mut found = rows(client.open(request).await).await.unwrap();
    found.sort();
    found
}

#[tokio::test]
async fn work_runs_where_the_data_is_and_gives_the_rows_of_one_node() {
    let ((_alone, single), (nodes, clients)) = (one().await, settled().await);
    fill(&single).await;
    for (query, gathers, beneath) in QUERIES {
        let expected = sorted(&single, request(query, &[])).await;
        assert!(!expected.is_empty(), "{query}");
        assert_eq!(sorted(&clients[1], request(query, &[])).await, expected, "{query}");
        let plan = clients[1].sql(&format!("EXPLAIN {query}")).await;
        let gathered: Vec<&str> = plan.split("Gather").skip(1).collect();
        assert!(gathered.len() == gathers && gathered.concat().contains(beneath), "{query}\n{plan}");
    }
    assert!(total(&nodes, "fragments_total") >= 2 * QUERIES.len() as u64);
    assert_eq!(total(&nodes, "fragments_taken_back_total"), 0);
}

#[tokio::test]
async fn an_affinity_condition_goes_to_one_node_and_readers_of_partitions_get_each_row_once() {
    let (nodes, clients) = settled().await;
    for client in &clients {
        let query = "SELECT COUNT(*) FROM person p JOIN city c ON p.city = c.id WHERE c.id = 6";
        assert_eq!(client.sql(query).await, "9");
    }
    assert_eq!(total(&nodes, "fragments_total"), 2);

    let query = request("SELECT p.id + 0 FROM person p, kind k WHERE k.id = 3", &[]);
    let (mut by_number, mut by_node) = (Vec::new(), Vec::new());
    for (client, first) in clients.iter().zip(0..) {
        let scope = Scope::Partitions((first..1024).step_by(3).collect());
        by_number.extend(sorted(client, Request { scope, ..query.clone() }).await);
        by_node.extend(sorted(client, Request { scope: Scope::Local, ..query.clone() }).await);
    }
    for found in [by_number, by_node] {
        let mut ids: Vec<usize> = found.iter().map(|id| id.parse().unwrap()).collect();
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..PEOPLE));
    }
}

#[tokio::test]
async fn a_node_that_is_lost_before_it_gives_a_row_is_done_without() {
    let (mut nodes, clients) = settled().await;
    let query = "SELECT COUNT(*), SUM(p.id) FROM person p JOIN city c ON p.city = c.id";
    let expected = clients[0].sql(query).await;
    drop(nodes.pop());
    assert_eq!(clients[0].sql(query).await, expected);
}

/// Far more rows than are under way at once.
const ENDLESS: &str = "SELECT p.id, REPEAT(a.name || b.name || c.name, 200) FROM person p, kind a, kind b, kind c";

#[tokio::test]
async fn a_node_that_is_lost_later_fails_the_query_and_a_dropped_cursor_frees_all_nodes() {
    let limits = Limits { query_bytes: 2 << 20, ..Limits::default() };
    let mut nodes = start(3, SqlConfig { limits, ..SqlConfig::default() }).await;
    let client = nodes[0].connect();
    fill(&client).await;
    eventually("rebalanced", async || nodes[0].grid.metadata().summary().partitions_to_move == 0).await;

    let cursor = client.open(request(ENDLESS, &[])).await;
    eventually("a peer holds memory", async || nodes[1].metric("memory_bytes", None) > 0).await;
    drop(cursor);
    eventually("all is freed", async || total(&nodes, "memory_bytes") == 0).await;

    let mut cursor = client.open(request(ENDLESS, &[])).await;
    // More than the other two nodes have.
    let mut taken = 0;
    while taken < PEOPLE * 216 * 4 / 5 {
        taken += cursor.next_page(1000, 1 << 20).await.unwrap().rows;
    }
    drop(nodes.pop());
    match rows(cursor).await {
        Ok(rest) => assert_eq!(taken + rest.len(), PEOPLE * 216),
        Err(error) => assert_says(&error, "\"n2\" was lost"),
    }
}

#[tokio::test]
async fn a_sort_and_an_aggregate_spill_and_a_join_names_its_quota() {
    let limits = Limits { query_bytes: 2 << 20, ..Limits::default() };
    let nodes = start(1, SqlConfig { limits, ..SqlConfig::default() }).await;
    let client = nodes[0].connect();
    client.numbers(10_000, "").await;
    let wide = "(SELECT n, RPAD(s, 1000, '.') AS wide FROM t)";
    let sorted = rows(client.open(request(&format!("SELECT n FROM {wide} ORDER BY wide"), &[])).await).await.unwrap();
    assert!(sorted.len() == 10_000 && sorted.is_sorted());
    let spilled = nodes[0].metric("spilled_bytes_total", None);
    assert!(spilled > 5 << 20, "{spilled}");
    assert_eq!(client.sql(&format!("SELECT COUNT(*) FROM (SELECT DISTINCT wide FROM {wide})")).await, "10000");
    let join = format!("SELECT COUNT(*) FROM {wide} a JOIN {wide} b ON a.wide = b.wide");
    assert_says(&client.error(&join).await, "--sql-query-memory");
    eventually("all is freed", async || nodes[0].metric("memory_bytes", None) == 0).await;
}

#[tokio::test]
async fn a_short_query_that_would_double_at_each_level_is_refused_before_it_is_optimized() {
    let (_node, client) = one().await;
    client.numbers(2, "").await;
    let nest = |depth, level: fn(String) -> String| (0..depth).fold("SELECT n FROM t".to_owned(), |it, _| level(it));
    let doubled =
        |depth| format!("SELECT * FROM ({}) WHERE n > 0", nest(depth, |it| format!("SELECT n + n n FROM ({it})")));
    assert_eq!(client.sql(&doubled(4)).await, "16");
    assert_says(&client.error(&doubled(20)).await, "too complex");
    let negated = nest(14, |it| format!("SELECT n FROM t WHERE n NOT IN ({it})"));
    assert_says(&client.error(&negated).await, "steps");
}
