//! Random queries give the rows that running them the plain way does.

use crate::generator::Generator;
use crate::{naive, rig};

/// `FIRESTEEL_QUERY_SEEDS=1000..5000` tries others.
#[test]
fn random_queries_agree_with_a_naive_engine() {
    let seeds = std::env::var("FIRESTEEL_QUERY_SEEDS").unwrap_or_else(|_| "0..100".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut wrong = Vec::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let sql = Generator::query_for(seed);
        let text = |cell: &naive::Cell| cell.map_or("NULL".to_owned(), |number| number.to_string());
        let rows = naive::query(&rig::query(&sql).unwrap(), &Vec::new());
        let mut expected: Vec<_> = rows.iter().map(|row| row.iter().map(text).collect::<Vec<_>>().join(",")).collect();
        let mut outcome = rig::run(&sql, &[]);
        expected.sort();
        outcome.iter_mut().for_each(|rows| rows.sort());
        if outcome.as_ref() != Ok(&expected) {
            wrong.push(format!(
                "{seed}: {sql}\n    gave {:.400}\n    and not {:.200}",
                format!("{outcome:?}"),
                format!("{expected:?}")
            ));
        }
    }
    wrong.sort_by_key(String::len);
    assert!(wrong.is_empty(), "{} are wrong:\n{}", wrong.len(), wrong[..wrong.len().min(12)].join("\n"));
}
