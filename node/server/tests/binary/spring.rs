//! A node that starts from Ignite's XML, and `config convert`.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::support::{Node, check_filled, fill, run, run_at};

/// Returns the file's path.
fn save_xml(folder: &Path, more: &str) -> Result<String> {
    let (path, work, package) = (folder.join("ignite.xml"), folder.display(), "org.apache.ignite.configuration");
    let xml = format!(
        "<beans xmlns:p='http://www.springframework.org/schema/p'>
           <bean class='{package}.IgniteConfiguration' p:consistentId='a' p:workDirectory='{work}' {more}
                 p:cacheConfiguration-ref='cache' p:dataStorageConfiguration-ref='storage'/>
           <bean id='cache' class='{package}.CacheConfiguration' p:name='c'/>
           <bean id='storage' class='{package}.DataStorageConfiguration' p:defaultDataRegionConfiguration-ref='disk'/>
           <bean id='disk' class='{package}.DataRegionConfiguration' p:persistenceEnabled='true'/>
         </beans>"
    );
    fs::write(&path, xml)?;
    Ok(path.display().to_string())
}

#[tokio::test]
async fn a_persistent_node_starts_inactive_and_finds_its_data_again_from_the_converted_file() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let xml = save_xml(folder.path(), "p:peerClassLoadingEnabled='true'")?;
    let warning = "ignite.xml, line 2: peerClassLoadingEnabled has no effect";
    let node = Node::ready(&["--config", &xml]).await?;
    assert!(run_at(node.admin.address(), &["state"]).await?.success().contains("inactive"));
    run_at(node.admin.address(), &["state", "active"]).await?.success();
    fill(&node.cache("c").await?, 0..20, 100).await?;
    assert_eq!(node.stop().await?.matches(warning).count(), 1);
    assert!(folder.path().join("db/firesteel/a/data").is_dir());

    let converted = run(&["config", "convert", &xml]).await?;
    assert!(converted.stderr.contains(warning), "{converted:?}");
    let yaml = folder.path().join("node.yaml");
    fs::write(&yaml, converted.success())?;
    let node = Node::ready(&["--config", &yaml.display().to_string()]).await?;
    check_filled(&node.cache("c").await?, 0..20, 100).await?;

    let manifest = run(&["config", "convert", &xml, "--ignite-cluster", "shop", "--replicas", "5"]).await?;
    assert!(manifest.stderr.contains(r#"the cache "c" is left out"#), "{manifest:?}");
    assert!(manifest.success().contains("replicas: 5"));
    Ok(())
}

#[tokio::test]
async fn a_refused_setting_stops_the_node_before_it_touches_anything() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let outcome = run(&["node", "--config", &save_xml(folder.path(), "p:authenticationEnabled='true'")?]).await?;
    outcome.assert_failure(2, "ignite.xml, line 2: authenticationEnabled is refused: there is no authentication");
    assert!(!folder.path().join("db").exists());
    Ok(())
}
