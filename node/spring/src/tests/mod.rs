mod mapping;
mod robustness;
mod spring;

use std::path::Path;

use crate::fuzz::Memory;
use crate::{Translation, translate};

const SAMPLE: [(&str, &str); 3] = [
    ("node.xml", include_str!("../../samples/node.xml")),
    ("base.xml", include_str!("../../samples/base.xml")),
    ("node.properties", include_str!("../../samples/node.properties")),
];

/// A file whose first line holds the start of `body`. In it `~` stands for Ignite's package, and `@` for that of its
/// configuration classes.
fn beans(body: &str) -> String {
    let namespaces =
        ["p", "c", "util", "context"].map(|it| format!("xmlns:{it}='http://www.springframework.org/schema/{it}'"));
    let body = body.replace('@', "~configuration.").replace('~', "org.apache.ignite.");
    format!("<beans xmlns='http://www.springframework.org/schema/beans' {}>{body}</beans>", namespaces.join(" "))
}

fn node(properties: &str) -> String {
    beans(&format!("<bean class='@IgniteConfiguration'>{properties}</bean>"))
}

/// A property that holds a bean. `rest` has the bean's attributes, a `>`, and what is in it.
fn holding(name: &str, class: &str, rest: &str) -> String {
    format!("<property name='{name}'><bean class='{class}' {rest}</bean></property>")
}

fn cache(rest: &str) -> String {
    node(&holding("cacheConfiguration", "@CacheConfiguration", &format!("c:_0='a' {rest}")))
}

/// The first file is the main one.
fn load_all(files: &[(&str, &str)], variables: &[(&str, &str)]) -> Result<Translation, String> {
    let memory = Memory { files: files.to_vec(), variables: variables.to_vec() };
    let outcome = translate(Path::new(files[0].0), files[0].1, &memory);
    outcome.map_err(|notes| notes.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
}

fn load(text: &str) -> Result<Translation, String> {
    load_all(&[("node.xml", text)], &[])
}

/// As `key=text`, in the order of the keys.
fn settings(translation: &Translation) -> String {
    let mut all: Vec<_> = translation.settings.iter().map(|it| format!("{}={}", it.value.key, it.value.text)).collect();
    all.sort();
    all.join(" ")
}

/// Each up to its reason.
fn warnings(translation: &Translation) -> Vec<String> {
    let brief = |message: &str| message.split(": ").next().unwrap().to_owned();
    translation.warnings.iter().map(|note| format!("{}: {}", note.place, brief(&note.message))).collect()
}

#[track_caller]
fn assert_stops(text: &str, part: &str) {
    let error = load(text).unwrap_err();
    assert!(error.starts_with("node.xml") && error.contains(part), "{error:?} lacks {part:?}");
}
