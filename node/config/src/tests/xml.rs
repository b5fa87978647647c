//! Ignite's XML as the file. What each property becomes is tested where it is translated.

use std::fs;

use super::*;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../spring/samples");

const MULTICAST: &str = "<beans><bean class='org.apache.ignite.configuration.IgniteConfiguration'>
<property name='discoverySpi'><bean class='org.apache.ignite.spi.discovery.tcp.TcpDiscoverySpi'>\
<property name='ipFinder'>
<bean class='org.apache.ignite.spi.discovery.tcp.ipfinder.multicast.TcpDiscoveryMulticastIpFinder'>
<property name='addresses' value='127.0.0.1:47500..47509'/></bean></property></bean></property></bean></beans>";

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(SAMPLES).join(name)).unwrap()
}

/// Loads `node` beside the sample's other files, and leaves out the warnings.
fn load_beside(node: impl AsRef<[u8]>, variables: &[(&str, &str)], arguments: &[&str]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    for name in ["base.xml", "node.properties"] {
        fs::write(folder.path().join(name), read(name)).unwrap();
    }
    let path = folder.path().join("node.xml");
    fs::write(&path, node).unwrap();
    let flags = flags(["--config", path.to_str().unwrap()].iter().chain(arguments));
    let outcome = Config::load(&flags, &variables.iter().copied().collect());
    let outcome = outcome.map_err(|error| error.to_string().replace(&format!("{}/", folder.path().display()), ""));
    outcome.map(|config| Config { warnings: Vec::new(), ..config })
}

pub fn sample() -> Config {
    load_beside(read("node.xml"), &[], &[]).unwrap()
}

#[test]
fn the_sample_means_what_its_yaml_does() {
    assert_eq!(Ok(sample()), from_file(read("node.yaml")));
}

#[test]
fn flags_and_variables_win_and_the_folders_follow_the_id() {
    let variables = [("PORT", "11000"), ("FIRESTEEL_CONSISTENT_ID", "../b"), ("FIRESTEEL_START_INACTIVE", "no")];
    let config = load_beside(read("node.xml"), &variables, &["--host=::1", "--kubernetes-service=peers"]).unwrap();
    let expected = Config {
        consistent_id: Some("../b".into()),
        data_dir: Some("/var/lib/shop/store/firesteel/___b".into()),
        wal_dir: Some("/fast/wal/firesteel/___b".into()),
        client_ports: "11000..11005".parse().unwrap(),
        host: "::1".into(),
        start_inactive: false,
        seeds: None,
        kubernetes_service: Some("peers".into()),
        ..sample()
    };
    assert_eq!(config, expected);
    assert_eq!(load_beside(read("node.xml"), &[], &["--data-dir=d"]).unwrap().data_dir, Some("d".into()));
}

#[test]
fn a_node_multicasts_only_if_the_file_has_that_finder_and_a_founder_is_named() {
    let bare = "<beans><bean class='org.apache.ignite.configuration.IgniteConfiguration'/></beans>";
    assert_eq!(from_file(bare), Ok(Config::default()));
    let warnings = |arguments: &[&str]| load(bare, &[], arguments).unwrap().warnings;
    assert!(matches!(&warnings(&["--host=10.0.0.1"])[..], [only] if only.contains("a cluster of its own")));
    assert_eq!(warnings(&["--host=10.0.0.1", "--seeds=10.0.0.1:1"]), [""; 0]);

    let local = from_file(MULTICAST).unwrap();
    assert_eq!((local.multicast, local.seeds.as_deref()), (None, Some("127.0.0.1:47500..47509")));
    assert!(matches!(&local.warnings[..], [only] if only.contains(", line 3: multicast has no effect")));

    let named = load(MULTICAST, &[], &["--founding-node=a"]).unwrap();
    assert_eq!((named.multicast, named.warnings), (Some("228.1.2.4:47400".parse().unwrap()), Vec::new()));
    assert!(load(MULTICAST, &[], &["--host=10.0.0.1"]).unwrap_err().contains("--founding-node"));
}

#[test]
fn what_the_yaml_may_not_say_the_xml_may_not_either() {
    let cases = [
        (
            "value=\"10.0.0.11\"",
            "value=\"10.0.0.11:1\"",
            "node.xml, line 12: host: \"10.0.0.11:1\" is not an IP address",
        ),
        ("67108864", "64", "node.xml, line 28: maxSize: \"64\" is 64 bytes"),
        ("p:name=\"hot\"", "p:name=\"cold\"", "node.xml, line 36: dataRegionName: there is no data region \"hot\""),
        (
            "c:name=\"sessions\"",
            "c:name=\"countries\"",
            "node.xml, line 36: the cache \"countries\" has the same name as that in base.xml, line 19",
        ),
        ("base.xml", "absent.xml", "node.xml, line 7: cannot read absent.xml: No such file"),
    ];
    for (old, new, beginning) in cases {
        let error = load_beside(read("node.xml").replace(old, new), &[], &[]).unwrap_err();
        assert!(error.starts_with(beginning), "{error}");
    }
}

#[test]
fn the_way_that_an_editor_saved_the_xml_makes_no_difference() {
    let text = read("node.xml");
    let latin = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    let forms = [
        format!("\u{feff}\n{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace("UTF-8", "utf-16").into_bytes(),
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        latin(&text.replace("UTF-8", "ISO-8859-1")),
    ];
    assert_eq!(load_beside("", &[], &[]).unwrap_err(), "node.xml, line 1: malformed XML: there is no element");
    for form in forms {
        assert_eq!(load_beside(form, &[], &[]), Ok(sample()));
    }
    assert!(
        load_beside(latin(&text), &[], &[]).unwrap_err().starts_with("node.xml, line 54: the text is not valid UTF-8")
    );
}

#[test]
fn the_manuals_example_converts_to_the_yaml_beside_it() {
    let block =
        |kind| include_str!("../../../../docs/spring.md").split(kind).nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(from_file(block("```xml\n")).unwrap().to_short_yaml().unwrap(), block("```yaml\n"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_name_in_the_xml_survives_the_conversion(
        parts in prop::collection::vec(prop::sample::select(&[
            "a", "é", "\u{feff}", "\u{2028}", "\u{a0}", " ", "null", "~", "007", "1e3", "no", ":", "#", "-",
            "*a", "&amp;", "&lt;&lt;", "!", "|", ">", "[", "}", "'", "\"", "\\", "%", "@", "`", "---", "?", ",",
            "$", "{",
        ][..]), 1..5)
    ) {
        let name = format!("<value>{}</value>", parts.concat());
        let bean = "<bean class='org.apache.ignite.configuration.";
        fuzz::file(format!(
            "<beans>{bean}IgniteConfiguration'><property name='consistentId'>{name}</property>\
             <property name='cacheConfiguration'>{bean}CacheConfiguration'><property name='name'>{name}</property>\
             <property name='groupName'>{name}</property></bean></property></bean></beans>"
        ).as_bytes());
    }
}
