//! What `firesteel config convert` prints.

use serde_json::Value;

use super::*;

const CRD: &str = include_str!("../../../../crds/igniteclusters.firesteel.dev.yaml");

#[test]
fn the_converted_file_loads_to_the_same_configuration() {
    for mut config in [Config::default(), from_file(SAMPLE).unwrap(), xml::sample()] {
        assert_eq!(from_file(config.to_short_yaml().unwrap()), Ok(config));
    }
}

/// An API server would drop an unknown field, and refuse the rest.
fn assert_fits(value: &Value, schema: &Value) {
    match value {
        Value::Object(fields) => {
            assert_eq!(schema["type"], "object");
            let mut required = schema["required"].as_array().into_iter().flatten();
            assert!(required.all(|name| fields.contains_key(name.as_str().unwrap())), "{value}");
            for (name, field) in fields {
                let inner = schema["properties"].get(name).or(schema.get("additionalProperties"));
                assert_fits(field, inner.unwrap_or_else(|| panic!("the resource has no field {name}")));
            }
        }
        Value::String(text) if schema["x-kubernetes-int-or-string"] == true => {
            let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
            assert!(unit != text && ["", "m", "Ki", "Mi", "Gi", "Ti"].contains(&unit), "{text} is no quantity");
        }
        Value::String(_) => assert!(schema["enum"].as_array().unwrap().contains(value), "{value}"),
        Value::Number(number) => {
            assert!((schema["minimum"].as_f64()..=schema["maximum"].as_f64()).contains(&number.as_f64()));
        }
        _ => assert_eq!((&schema["type"], value.is_boolean()), (&"boolean".into(), true)),
    }
}

fn resource(config: &Config) -> Value {
    serde_saphyr::from_str(&config.to_manifest("shop-1", 5).unwrap().yaml).unwrap()
}

#[test]
fn the_manifest_fits_the_definition_of_the_resource() {
    let crd: Value = serde_saphyr::from_str(CRD).unwrap();
    let (group, version) = (crd["spec"]["group"].as_str().unwrap(), &crd["spec"]["versions"][0]);
    for config in [Config::default(), from_file(SAMPLE).unwrap(), xml::sample()] {
        let resource = resource(&config);
        assert_eq!(resource["apiVersion"], format!("{group}/{}", version["name"].as_str().unwrap()));
        assert_eq!(resource["kind"], crd["spec"]["names"]["kind"]);
        assert_fits(&resource["spec"], &version["schema"]["openAPIV3Schema"]["properties"]["spec"]);
        assert_eq!(resource["spec"]["persistence"]["enabled"] == true, config.is_persistent());
    }
    for name in ["", "Shop", "1a", "a.b", "a-", &"a".repeat(53)] {
        assert!(Config::default().to_manifest(name, 3).is_err(), "{name}");
    }
}

#[test]
fn the_manifest_has_room_for_the_regions_and_tells_what_it_leaves_out() {
    let config = xml::sample();
    let spec = &resource(&config)["spec"];
    assert_eq!((&spec["replicas"], &spec["persistence"]["walMode"]), (&5.into(), &"fsync".into()));
    let limit = value::size(spec["resources"]["limits"]["memory"].as_str().unwrap(), 0).unwrap();
    assert!((2 << 30..4 << 30).contains(&limit), "{limit}");

    let losses = config.to_manifest("a", 3).unwrap().losses;
    let subjects: Vec<_> =
        losses.iter().map(|loss| loss.split(" is ").next().unwrap().split(':').next().unwrap()).collect();
    let expected = "consistentId, dataDir, walDir, host, clientPort, peerPort, idleTimeout, seeds, startInactive, \
                    the region \"default\", the region \"hot\", the cache \"countries\", \
                    the cache \"commandes-réglées\", the cache \"sessions\", persistence.size";
    assert_eq!(subjects.join(", "), expected);
    assert_eq!(Config::default().to_manifest("a", 3).unwrap().losses, [""; 0]);
}
