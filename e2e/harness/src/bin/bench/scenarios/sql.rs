//! SQL beside Ignite's Calcite engine, with the same tables, indexes and statements.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use firesteel_e2e::{
    Cluster,
    thin::{
        CacheSpec,
        Cell::{Number, Text},
        Connection, Row,
    },
};
use tokio::task::JoinSet;

use crate::{
    Plan,
    report::{Metric, Report, Target},
    servers::{Servers, System},
};

const CUSTOMERS: i64 = 100_000;
const ORDERS: i64 = 1_000_000;
const REGIONS: i64 = 25;
const PRODUCTS: i64 = 1000;
/// A prime. Multiplying by it shuffles the numbers below any of the counts here.
const SHUFFLE: i64 = 7919;
const ROWS_PER_INSERT: i64 = 50_000;
const RANGE_ROWS: i64 = 10;
const CONNECTIONS: i64 = 4;
const IN_FLIGHT: i64 = 16;
const SORT_QUOTA: u64 = 32 << 20;

fn scaled(plan: &Plan, rows: i64) -> i64 {
    if plan.quick { rows / 10 } else { rows }
}

/// Inserts what these expressions give for each `x` below `rows`.
async fn fill(connection: &Connection, system: System, into: &str, values: &str, rows: i64) -> Result<()> {
    for first in (0..rows).step_by(ROWS_PER_INSERT as usize) {
        let count = ROWS_PER_INSERT.min(rows - first);
        let range = format!("SYSTEM_RANGE({first}, {})", first + count - 1);
        let range = if system == System::Ignite { format!("TABLE({range})") } else { range };
        let answer = connection.sql(&format!("INSERT INTO {into} SELECT {values} FROM {range}"), &[]).await?;
        ensure!(answer == [[Number(count)]], "an insert of {count} rows gave {answer:?}");
    }
    Ok(())
}

/// Starts the nodes, and fills the table of customers.
async fn start(plan: &Plan, system: System, nodes: usize) -> Result<(Servers, Connection)> {
    // The cache is only there to show when all nodes have their share.
    let (servers, _) = Servers::with_cache(plan, system, nodes, CacheSpec::partitioned("bench", 0)).await?;
    let (connection, count) = (servers.node(0).connect().await?, scaled(plan, CUSTOMERS));
    connection
        .sql("CREATE TABLE customers (id BIGINT PRIMARY KEY, region INT, score BIGINT, name VARCHAR)", &[])
        .await?;
    connection.sql("CREATE INDEX by_score ON customers (score)", &[]).await?;
    let values =
        format!("x, CAST(MOD(x, {REGIONS}) AS INT), MOD(x * {SHUFFLE}, {count}), 'customer ' || CAST(x AS VARCHAR)");
    fill(&connection, system, "customers (id, region, score, name)", &values, count).await?;
    Ok((servers, connection))
}

#[derive(Clone, Copy)]
enum LookUp {
    Key,
    Range,
}

impl LookUp {
    /// Runs the query that `number` picks, and checks all of its cells.
    async fn run(self, connection: &Connection, number: i64, customers: i64) -> Result<()> {
        let name = |id| Text(format!("customer {id}"));
        let picked = number * SHUFFLE % (customers - RANGE_ROWS);
        match self {
            Self::Key => {
                let rows = connection.sql("SELECT region, name FROM customers WHERE id = ?", &[picked]).await?;
                ensure!(rows == [[Number(picked % REGIONS), name(picked)]], "customer {picked} is {rows:?}");
            }
            Self::Range => {
                let text = "SELECT score, id, name FROM customers WHERE score BETWEEN ? AND ?";
                let mut rows = connection.sql(text, &[picked, picked + RANGE_ROWS - 1]).await?;
                rows.sort();
                let is_right = |(row, wanted): (&Row, i64)| match row[..] {
                    [Number(score), Number(id), ref found] => {
                        score == wanted && id * SHUFFLE % customers == score && *found == name(id)
                    }
                    _ => false,
                };
                let all_right = rows.len() as i64 == RANGE_ROWS && rows.iter().zip(picked..).all(is_right);
                ensure!(all_right, "the scores from {picked} on are {rows:?}");
            }
        }
        Ok(())
    }

    /// Returns the server's CPU time for each query in microseconds, and the queries a second.
    async fn sample(self, servers: &Servers, customers: i64, window: Duration) -> Result<(f64, f64)> {
        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS {
            connections.push(servers.node(0).connect().await?);
        }
        let (cpu_before, start, lanes) = (servers.cpu_time()?, Instant::now(), CONNECTIONS * IN_FLIGHT);
        let lane = |(lane, connection): (i64, Connection)| async move {
            let mut done = 0;
            while start.elapsed() < window {
                self.run(&connection, done * lanes + lane, customers).await?;
                done += 1;
            }
            anyhow::Ok(done)
        };
        let tasks: JoinSet<_> = (0..lanes).zip(connections.into_iter().cycle()).map(lane).collect();
        let queries = tasks.join_all().await.into_iter().sum::<Result<i64>>()? as f64;
        let (elapsed, cpu) = (start.elapsed(), servers.cpu_time()? - cpu_before);
        Ok((cpu.as_secs_f64() * 1e6 / queries, queries / elapsed.as_secs_f64()))
    }
}

pub async fn look_ups(plan: &Plan, report: &mut Report) -> Result<()> {
    const WORKLOADS: [(&str, LookUp); 2] = [("SQL: key look-up", LookUp::Key), ("SQL: indexed range", LookUp::Range)];
    let (mut subjects, customers) = (Vec::new(), scaled(plan, CUSTOMERS));
    for &system in &plan.systems {
        let (servers, _) = start(plan, system, 1).await?;
        // Far more code runs for a query than for a get, and Ignite needs longer to compile it.
        for _ in 0..(system.warm_up(plan) * 2).div_duration_f64(plan.window / 2).ceil() as u32 {
            for (_, look_up) in WORKLOADS {
                look_up.sample(&servers, customers, plan.window / 2).await?;
            }
        }
        subjects.push(servers);
    }
    for round in 0..plan.rounds {
        for (name, look_up) in WORKLOADS {
            for turn in plan.turns(round) {
                let (cpu, rate) = look_up.sample(&subjects[turn], customers, plan.window).await?;
                let (system, half) = (plan.systems[turn], Target::AtMostShareOf(System::Ignite, 0.5));
                report.record(Metric { name, unit: "CPU µs each", target: half }, system, cpu);
                report.record(Metric { name, unit: "a second", target: Target::None }, system, rate);
            }
        }
    }
    subjects.into_iter().try_for_each(Servers::finish)
}

/// A query that counts the orders of each group and adds up their amounts.
struct Totals {
    name: &'static str,
    text: &'static str,
    expected: Vec<Row>,
}

impl Totals {
    fn new(name: &'static str, text: &'static str, orders: i64, group: impl Fn(i64) -> i64) -> Self {
        let mut groups = BTreeMap::<i64, (i64, i64)>::new();
        for order in 0..orders {
            let (count, sum) = groups.entry(group(order)).or_default();
            (*count, *sum) = (*count + 1, *sum + order % SHUFFLE);
        }
        let row = |(group, (count, sum))| vec![Number(group), Number(count), Number(sum)];
        Self { name, text, expected: groups.into_iter().map(row).collect() }
    }

    async fn time(&self, connection: &Connection) -> Result<Duration> {
        let start = Instant::now();
        let mut rows = connection.sql(self.text, &[]).await?;
        let elapsed = start.elapsed();
        rows.sort();
        ensure!(rows == self.expected, "{} gave wrong rows, such as {:?}", self.text, rows.first());
        Ok(elapsed)
    }
}

pub async fn analytics(plan: &Plan, report: &mut Report) -> Result<()> {
    const NODES: usize = 3;
    let (customers, orders) = (scaled(plan, CUSTOMERS), scaled(plan, ORDERS));
    let group_by = "SELECT product, COUNT(*), SUM(amount) FROM orders GROUP BY product";
    let join = "SELECT c.region, COUNT(*), SUM(o.amount) FROM customers c JOIN orders o ON o.customer = c.id \
                GROUP BY c.region";
    let queries = [
        Totals::new("SQL: GROUP BY", group_by, orders, |order| order % PRODUCTS),
        Totals::new("SQL: colocated join", join, orders, |order| order * SHUFFLE % customers % REGIONS),
    ];
    let mut subjects = Vec::new();
    for &system in &plan.systems {
        let (servers, connection) = start(plan, system, NODES).await?;
        let create = "CREATE TABLE orders (id BIGINT, customer BIGINT, product INT, amount INT, \
                      PRIMARY KEY (id, customer)) WITH \"affinity_key=customer\"";
        connection.sql(create, &[]).await?;
        let values = format!(
            "x, MOD(x * {SHUFFLE}, {customers}), CAST(MOD(x, {PRODUCTS}) AS INT), CAST(MOD(x, {SHUFFLE}) AS INT)"
        );
        fill(&connection, system, "orders (id, customer, product, amount)", &values, orders).await?;
        let mut warm_up = system.warm_up(plan) * NODES as u32;
        while !warm_up.is_zero() {
            for query in &queries {
                warm_up = warm_up.saturating_sub(query.time(&connection).await?);
            }
        }
        subjects.push((servers, connection));
    }
    for round in 0..plan.rounds {
        for query in &queries {
            for turn in plan.turns(round) {
                let metric =
                    Metric { name: query.name, unit: "s", target: Target::AtMostShareOf(System::Ignite, 0.333) };
                report.record(metric, plan.systems[turn], query.time(&subjects[turn].1).await?.as_secs_f64());
            }
        }
    }
    subjects.into_iter().try_for_each(|(servers, _)| servers.finish())
}

pub async fn sort(plan: &Plan, report: &mut Report) -> Result<()> {
    const TIME: Metric = Metric { name: "SQL: sort of ten times its quota", unit: "s", target: Target::None };
    const MEMORY: Metric = Metric { name: "SQL: memory that the sort adds", unit: "× quota", target: Target::None };
    let (rows, quota) = (scaled(plan, ORDERS), if plan.quick { SORT_QUOTA / 2 } else { SORT_QUOTA });
    let width = (10 * quota).div_ceil(rows as u64) as usize;
    let mut cluster = Cluster::new(&plan.firesteel, 1, &["--sql-query-memory", &quota.to_string()])?;
    cluster.start([0]).await?;
    let connection = cluster[0].connect().await?;
    connection.sql("CREATE TABLE texts (id BIGINT PRIMARY KEY, line VARCHAR)", &[]).await?;
    let values = format!("x, RPAD(CAST(MOD(x * {SHUFFLE}, {rows}) + {rows} AS VARCHAR), {width}, '.')");
    fill(&connection, System::Firesteel, "texts (id, line)", &values, rows).await?;

    let before = cluster[0].process()?.watch_memory().peak()?;
    for _ in 0..plan.rounds {
        let (watch, start) = (cluster[0].process()?.watch_memory(), Instant::now());
        let (mut seen, mut wrong) = (0, 0);
        let check = |row: Row| {
            let is_right = matches!(&row[..], [Number(id), Text(line)]
                if id * SHUFFLE % rows == seen && line.len() == width && line.starts_with(&(seen + rows).to_string()));
            (seen, wrong) = (seen + 1, wrong + i64::from(!is_right));
        };
        connection.sql_each("SELECT id, line FROM texts ORDER BY line", &[], check).await?;
        ensure!((seen, wrong) == (rows, 0), "the sort of {rows} rows gave {seen}, of which {wrong} are out of place");
        report.record(TIME, System::Firesteel, start.elapsed().as_secs_f64());
        report.record(MEMORY, System::Firesteel, watch.peak()?.saturating_sub(before) as f64 / quota as f64);
    }
    cluster.finish()
}
