//! Files that are damaged, or that ask for too much.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::fuzz;
use crate::limits::{MAX_ATTRIBUTES, MAX_DEPTH, MAX_FILES, MAX_TOTAL_BYTES};

fn with_id(id: &str, others: &str) -> String {
    beans(&format!("{others}<bean class='@IgniteConfiguration' {id}/>"))
}

#[test]
fn nothing_outside_the_files_is_read() {
    let body = with_id("p:consistentId='&name;'", "");
    assert_stops(&format!("<!DOCTYPE beans [<!ENTITY name SYSTEM 'other.xml'>]>{body}"), "declares entities");
    assert_stops(&body, "malformed XML");
    assert_stops(&node("<description>&name;</description>"), "malformed XML");
    for resource in ["http://a.example/b.xml", "jar:file:a.jar!/b.xml", "file://a.example/b.xml"] {
        assert_stops(&beans(&format!("<import resource='{resource}'/>")), "nothing is fetched");
    }
    // Spring 2's files name a DTD, which does no harm while nobody reads it.
    assert!(load(&format!("<!DOCTYPE beans PUBLIC '-//SPRING//DTD BEAN 2.0//EN' 'beans.dtd'>{}", node(""))).is_ok());
}

#[test]
fn every_kind_of_cycle_is_an_error() {
    let string = |id, other| format!("<bean id='{id}' class='java.lang.String' c:_0-ref='{other}'/>");
    let cases = [
        (with_id("parent='a'", "<bean id='a' parent='b'/><bean id='b' parent='a'/>"), "parents form a cycle"),
        (with_id("p:consistentId-ref='a'", &(string("a", "b") + &string("b", "a"))), "references form a cycle"),
        (with_id("p:consistentId-ref='a'", "<alias name='a' alias='b'/><alias name='b' alias='a'/>"), "form a cycle"),
        (with_id("p:cacheConfiguration-ref='a'", "<util:list id='a'><ref bean='a'/></util:list>"), "expected a <bean>"),
        (beans("<import resource='./a/../node.xml'/>"), "node.xml imports itself"),
    ];
    for (file, part) in cases {
        assert_stops(&file, part);
    }
    let error = load_all(&[("node.xml", &with_id("p:consistentId='${A}'", ""))], &[("A", "${B}"), ("B", "${A}")]);
    assert!(error.unwrap_err().contains("placeholders form a cycle"));
}

#[test]
fn sizes_and_depths_have_limits() {
    let nested = |depth| {
        with_id("", &format!("<bean><description>{}{}</description></bean>", "<a>".repeat(depth), "</a>".repeat(depth)))
    };
    assert!(load(&nested(MAX_DEPTH - 3)).is_ok());
    assert_stops(&nested(MAX_DEPTH - 2), "nested deeper");
    for opening in ["(", "-", "1^"] {
        assert_stops(&with_id(&format!("p:consistentId='#{{{}1}}'", opening.repeat(20_000)), ""), "nests deeper");
    }
    let attributes: String = (0..=MAX_ATTRIBUTES).map(|n| format!("p:a{n}='' ")).collect();
    assert_stops(&with_id(&attributes, ""), "more attributes");
    assert_stops(&beans(&"<a xmlns:b='b' xmlns:c='c' xmlns:d='d'>".repeat(50)), "more attributes or namespaces");
    assert_stops(&" ".repeat(MAX_TOTAL_BYTES + 1), "8 MiB together");
    let importing = |count| {
        load_all(&[("node.xml", &with_id("", &"<import resource='a'/>".repeat(count))), ("a", "<beans/>")], &[])
    };
    assert!(importing(MAX_FILES - 1).is_ok());
    assert!(importing(MAX_FILES).unwrap_err().contains("the limit is 64 files"));
}

#[test]
fn a_small_file_cannot_expand_without_bound() {
    let doubling = |last: &str| {
        let properties: String = (0..40).map(|n| format!("a{n}=${{a{0}}}${{a{0}}}\n", n + 1)).collect();
        let file = with_id("p:consistentId='${a0}'", "<context:property-placeholder location='p'/>");
        load_all(&[("node.xml", &file), ("p", &format!("{properties}a40={last}"))], &[]).unwrap_err()
    };
    assert!(doubling("text").contains("longer than the limit of 64 KiB"));
    assert!(doubling("").contains("passes the limit of 64 MiB"));

    let list =
        |id, item| format!("<util:list id='{id}s'>{}</util:list>{item}", format!("<ref bean='{id}'/>").repeat(1000));
    let lists = [
        list("cache", "<bean id='cache' class='@CacheConfiguration' p:name='a' p:queryEntities-ref='entitys'/>".into()),
        list("entity", "<bean id='entity' class='~cache.QueryEntity' p:indexes-ref='indexs'/>".into()),
        list("index", format!("<bean id='index' class='~cache.QueryIndex' c:_0='{}'/>", "a".repeat(1000))),
    ];
    assert_stops(&with_id("p:cacheConfiguration-ref='caches'", &lists.concat()), "passes the limit of 64 MiB");
}

const TOKENS: &[&str] = &[
    "",
    "<",
    ">",
    "/",
    "\"",
    "'",
    "&",
    "&#0;",
    "\n",
    "\r",
    " ",
    "é",
    "0",
    "-1",
    "99999999999999999999",
    "${",
    "}",
    ":",
    "#{",
    "${LOOP}",
    "(",
    ")",
    "*",
    "^",
    "?:",
    ".",
    "[",
    "T(",
    "1.5",
    "\\",
    "\\u",
    "<null/>",
    "<list/>",
    "<!--",
    "<![CDATA[",
];

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_files_give_a_translation_or_an_error_with_a_place(
        edits in prop::collection::vec((any::<Index>(), 0..4usize, select(TOKENS)), 1..4),
        values in prop::collection::vec((any::<Index>(), prop::collection::vec(select(TOKENS), 0..6)), 1..3),
    ) {
        let sample = SAMPLE.map(|(_, text)| text).join("\u{c}");
        let mut bytes = sample.clone().into_bytes();
        for (index, length, token) in edits {
            let start = index.index(bytes.len() - length);
            bytes.splice(start..start + length, token.bytes());
        }
        fuzz::xml(&bytes);

        // Most of those end at the XML. These keep it whole, and reach what lies behind it.
        let mut parts: Vec<_> = sample.split('"').map(String::from).collect();
        for (index, tokens) in values {
            let position = index.index(parts.len() / 2) * 2 + 1;
            parts[position] = quick_xml::escape::escape(tokens.concat()).into_owned();
        }
        fuzz::xml(parts.join("\"").as_bytes());
    }

    #[test]
    fn arithmetic_agrees_with_rusts(a in -999i64..999, b in 1i64..999, c in -999i64..999, d in 1i64..999) {
        let file = with_id(&format!("p:consistentId='#{{{a} - {b} * ({c} + {a}) / {d} % {b} + {c}}}'"), "");
        prop_assert_eq!(settings(&load(&file).unwrap()), format!("consistentId={}", a - b * (c + a) / d % b + c));
    }
}
