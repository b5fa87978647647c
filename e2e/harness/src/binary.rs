//! Finds the `firesteel` binary to test.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

/// Names a folder with binaries to use in place of building them.
pub const FOLDER_VARIABLE: &str = "FIRESTEEL_E2E_BIN";

/// The binary in `$FIRESTEEL_E2E_BIN`, or else one built from this tree, for the integration test named `test`.
///
/// Cargo builds a binary only for the tests of its own package, so whatever lies in the target folder may be stale.
/// Asking Cargo settles that. It is asked for the whole workspace and for a test as well, because that makes it
/// choose the dependencies' features as `cargo test` did, and so reuse what that has built.
pub fn for_test(test: &str) -> Result<PathBuf> {
    if let Some(folder) = env::var_os(FOLDER_VARIABLE) {
        let binary = Path::new(&folder).join("firesteel");
        ensure!(binary.is_file(), "{FOLDER_VARIABLE} is set, but there is no {}", binary.display());
        return Ok(binary);
    }

    // A test runs as TARGET/PROFILE/deps/NAME.
    let this_test = env::current_exe()?;
    let profile_folder = this_test.ancestors().nth(2).context("the test is not in a target folder")?;
    let target_folder = profile_folder.parent().context("the test is not in a target folder")?;
    let profile = profile_folder.file_name().filter(|name| *name != "debug").unwrap_or("test".as_ref());

    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).stdin(Stdio::null());
    cargo.args(["build", "--workspace", "--bin", "firesteel", "--test", test]);
    cargo.arg("--profile").arg(profile).arg("--target-dir").arg(target_folder);
    // Cargo describes our package in these, and some build scripts run again when they change.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    let output = cargo.output().context("cannot run cargo")?;
    ensure!(output.status.success(), "cannot build firesteel:\n{}", String::from_utf8_lossy(&output.stderr));
    Ok(profile_folder.join("firesteel"))
}
