use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::{MAX_DEPTH, MAX_QUERY_BYTES, MAX_WORDS, Query, Statistics, TextIndex, keep_best};

const FIELDS: [&str; 2] = ["TITLE", "BODY"];

fn put(index: &mut TextIndex<String>, rows: &[(&str, &str, &str)]) {
    let mut batch = index.batch();
    rows.iter().for_each(|(key, title, body)| batch.push((*key).into(), &[Some(title), Some(body)]).unwrap());
    index.add(batch).unwrap();
}

fn ranked(indexes: &[TextIndex<String>], text: &str) -> Vec<(f32, String)> {
    let (query, mut statistics) = (Query::parse(text, &FIELDS).unwrap(), Statistics::default());
    indexes.iter().for_each(|index| statistics.add(&index.statistics(&query, |_| true).unwrap()));
    let hits = indexes.iter().flat_map(|index| index.search(&query, &statistics, |_| true, 1000).unwrap());
    let mut hits = hits.map(|(score, key)| (score, key.clone())).collect();
    keep_best(&mut hits, 1000, |key| key.as_bytes());
    hits
}

fn library() -> [TextIndex<String>; 1] {
    let mut index = TextIndex::new(2);
    let rows = [
        ("a", "Red Fox", "The quick brown fox jumps over the lazy dog."),
        ("b", "Dogs", "A brown dog, and a quick box"),
        ("c", "ΟΔΟΣ Größe", "Wi-Fi isn't 3.14 at 東京 station"),
        ("d", "", "fox fox fox"),
    ];
    put(&mut index, &rows);
    [index]
}

#[test]
fn each_form_of_query_finds_its_rows() {
    let cases = [
        ("FOX", "ad"),
        ("title:fox", "a"),
        ("Title:(dogs red)", "ab"),
        ("*:fox", "ad"),
        ("\"quick brown\"", "a"),
        ("\"brown quick\"", ""),
        ("\"fox fox\"", "d"),
        ("\"fox the\"", ""),
        ("fox dog", "abd"),
        ("fox AND dog", "a"),
        ("fox && !dog", "d"),
        ("fox NOT dog", "d"),
        ("fox and dog", "abd"),
        ("+dog fox", "ab"),
        ("brown -fox", "b"),
        ("brown - fox", "abd"),
        ("NOT fox", "bc"),
        ("lazy OR NOT fox", "abc"),
        ("station OR fox AND lazy", "ac"),
        ("(station OR fox) AND lazy", "a"),
        ("fox~1", "abd"),
        ("fox~0", "ad"),
        ("qiuck~1", "ab"),
        ("staton~", "c"),
        ("stotin~1", ""),
        ("stotion~0.8", "c"),
        ("Do*", "ab"),
        ("title:do*", "b"),
        ("?ox", "abd"),
        ("*tion", "c"),
        ("gr?ße", "c"),
        ("οδος", "c"),
        ("wi-fi", "c"),
        ("isn't", "c"),
        ("3.14", "c"),
        ("東京", "c"),
        ("京東", ""),
        ("fox\\*", "ad"),
        ("title:*", "abc"),
        ("*:*", "abcd"),
        ("...", ""),
        ("fox AND ...", "ad"),
    ];
    let library = library();
    for (text, expected) in cases {
        let mut keys: Vec<_> = ranked(&library, text).into_iter().map(|hit| hit.1).collect();
        keys.sort();
        assert_eq!(keys.concat(), expected, "{text}");
    }
}

#[test]
fn scores_are_those_of_bm25() {
    let library = library();
    // Four bodies of 9, 7, 8 and 3 words, of which two have the word.
    let expected = (1.0 + 2.5 / 2.5_f64).ln() * 3.0 / (3.0 + 1.2 * (0.25 + 0.75 * 3.0 / 6.75));
    let best = &ranked(&library, "body:fox")[0];
    assert!(best.1 == "d" && (f64::from(best.0) - expected).abs() < 1e-6, "{best:?}, not {expected}");
    assert_eq!(ranked(&library, "body:fox box^9")[0].1, "b");
    assert_eq!(ranked(&library, "body:fox~1").last().unwrap().1, "b");
}

#[test]
fn a_bad_query_is_refused_with_its_cause() {
    let cases = [
        (" ".into(), "is empty"),
        ("\"fox".into(), "closing"),
        ("(fox".into(), "not closed"),
        ("fox)".into(), "no `(`"),
        ("()".into(), "parentheses is empty"),
        ("fox AND".into(), "ends where"),
        ("fox OR".into(), "ends where"),
        ("OR fox".into(), "each side"),
        ("author:me".into(), "no field \"author\", only TITLE, BODY"),
        ("fox~3".into(), "0, 1 or 2"),
        ("fox~x".into(), "take a number"),
        ("\"a b\"~2".into(), "proximity"),
        ("title:[a TO b]".into(), "ranges"),
        ("/fo./".into(), "regular"),
        ("fox\\".into(), "ends with"),
        ("fox^1001".into(), "boost"),
        ("x".repeat(65) + "~", "64 characters"),
        ("(".repeat(MAX_DEPTH + 1), "deep"),
        ("a ".repeat(MAX_WORDS + 1), "1024 words"),
        ("a* ".repeat(65), "1024 words"),
        ("a".repeat(MAX_QUERY_BYTES + 1), "the limit is"),
    ];
    for (text, cause) in cases {
        let error = Query::parse(&text, &FIELDS).err().unwrap_or_else(|| panic!("{text} is accepted")).to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn ranks_depend_on_the_live_rows_and_not_on_their_history_or_place() {
    let (mut random, words) = (StdRng::seed_from_u64(6), ["fox", "box", "fix", "dog", "red", "rod", "reds", "a"]);
    let text = |random: &mut StdRng| {
        (0..random.random_range(0..6)).map(|_| *words.choose(random).unwrap()).collect::<Vec<_>>().join(" ")
    };
    let (mut spread, mut live, mut merges) = ([(); 3].map(|()| TextIndex::new(2)), BTreeMap::new(), 0);
    let mut planned = [None, None, None];
    for _ in 0..300 {
        let number = random.random_range(0..90);
        let (key, index, planned) = (number.to_string(), &mut spread[number % 3], &mut planned[number % 3]);
        if random.random_bool(0.25) {
            index.remove(key.as_bytes());
            live.remove(&key);
        } else {
            let row = (text(&mut random), text(&mut random));
            put(index, &[(&key, &row.0, &row.1)]);
            live.insert(key, row);
        }
        // A merge ends a change after it began.
        match planned.take() {
            None => *planned = index.plan_merge(),
            Some(merge) => {
                index.install(merge.run().unwrap());
                merges += 1;
            }
        }
    }
    let mut fresh = [TextIndex::new(2)];
    put(&mut fresh[0], &live.iter().map(|(key, row)| (&**key, &*row.0, &*row.1)).collect::<Vec<_>>());
    assert!(merges > 20 && spread.iter().map(TextIndex::rows).sum::<usize>() == live.len());
    for text in ["fox", "title:red dog", "\"red fox\" \"a dog\" \"box box\"", "fox~1 AND NOT a", "re* box^2", "*"] {
        let expected = ranked(&fresh, text);
        assert!(!expected.is_empty(), "{text}");
        assert_eq!(ranked(&spread, text), expected, "{text}");
    }
}
