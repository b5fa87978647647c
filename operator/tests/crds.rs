//! The checked-in copies of the CRD are what the types generate.

use std::path::Path;
use std::process::Command;

#[test]
fn the_checked_in_crds_have_not_drifted() {
    let output = Command::new(env!("CARGO_BIN_EXE_firesteel-operator")).arg("crds").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let generated = String::from_utf8(output.stdout).unwrap();
    assert!(generated.contains("name: igniteclusters.firesteel.dev"));
    for file in ["crds/igniteclusters.firesteel.dev.yaml", "charts/firesteel-operator/files/igniteclusters.yaml"] {
        let checked_in = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file)).unwrap();
        assert!(checked_in == generated, "{file} is out of date: run deploy/generate");
    }
}
