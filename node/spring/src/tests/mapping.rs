//! What Ignite's properties become.

use firesteel_metadata::{ExpiryPolicy, Lifetime};

use super::*;
use crate::bean::Rule;
use crate::ignite::rules::*;
use crate::{Folders, REPORTED};

const PLATFORM_EXPIRY: &str = "~internal.processors.platform.cache.expiry.PlatformExpiryPolicyFactory";

fn discovery(attributes: &str, finder: &str, rest: &str) -> String {
    let finder = holding("ipFinder", &format!("~spi.discovery.tcp.ipfinder.{finder}"), rest);
    holding("discoverySpi", "~spi.discovery.tcp.TcpDiscoverySpi", &format!("{attributes}>{finder}"))
}

fn seeds(addresses: &str) -> String {
    discovery("", "vm.TcpDiscoveryVmIpFinder", &format!("p:addresses=\"{addresses}\">"))
}

fn clients(attributes: &str) -> String {
    holding("clientConnectorConfiguration", "@ClientConnectorConfiguration", &format!("{attributes}>"))
}

fn storage(attributes: &str, region: &str) -> String {
    let region = holding("defaultDataRegionConfiguration", "@DataRegionConfiguration", &format!("{region}>"));
    holding("dataStorageConfiguration", "@DataStorageConfiguration", &format!("{attributes}>{region}"))
}

fn property(name: &str, value: &str) -> String {
    format!("<property name='{name}' value='{value}'/>")
}

#[test]
fn a_setting_that_several_beans_inherit_has_one_warning() {
    let expected = [
        "base.xml, line 7: statisticsEnabled has no effect",
        "base.xml, line 15: peerClassLoadingEnabled has no effect",
    ];
    assert_eq!(warnings(&load_all(&SAMPLE, &[]).unwrap()), expected);
}

#[test]
fn properties_become_settings() {
    let kubernetes = "kubernetes.TcpDiscoveryKubernetesIpFinder";
    let connection = "><constructor-arg><bean class='~kubernetes.configuration.KubernetesConnectionConfiguration' \
                      p:serviceName='grid'/></constructor-arg>";
    let cases = [
        // Where Ignite would multicast.
        (String::new(), ""),
        (holding("discoverySpi", "~spi.discovery.tcp.TcpDiscoverySpi", ">"), ""),
        (seeds("127.0.0.1:47500..47509"), "seeds=127.0.0.1:47500..47509"),
        (
            seeds("#{'localhost,a:,::2,[::3]:9'.split(',')}"),
            "host=0.0.0.0 seeds=a:47500,[::2]:47500,[::3]:9,localhost:47500",
        ),
        (
            discovery("p:localPort='9' p:localPortRange='0'", "vm.TcpDiscoveryVmIpFinder", "p:addresses='::1'>"),
            "peerPort=9..9 seeds=[::1]:9",
        ),
        (discovery("", "multicast.TcpDiscoveryMulticastIpFinder", ">"), "host=0.0.0.0 multicast=228.1.2.4:47400"),
        (
            discovery(
                "p:localAddress='b'",
                "multicast.TcpDiscoveryMulticastIpFinder",
                "p:multicastGroup='228.9.9.9' p:multicastPort='7' p:addresses='a'>",
            ),
            "host=b multicast=228.9.9.9:7 seeds=a:47500",
        ),
        (discovery("", kubernetes, ">"), "host=0.0.0.0 kubernetesService=ignite"),
        (discovery("", kubernetes, connection), "host=0.0.0.0 kubernetesService=grid"),
        (
            discovery("", "s3.TcpDiscoveryS3IpFinder", "p:bucketName='b' p:keyPrefix='x/y/'>"),
            "host=0.0.0.0 s3Discovery=s3://b/x/y",
        ),
        (property("defaultQueryTimeout", "5"), "sqlTimeout=5ms"),
        (holding("sqlConfiguration", "@SqlConfiguration", "p:defaultQueryTimeout='7'>"), "sqlTimeout=7ms"),
        (clients("p:port='65500' p:idleTimeout='1500'"), "clientPort=65500..65535 idleTimeout=1500ms"),
        (clients("p:portRange='0' p:host='10.0.0.1' p:sslEnabled='false'"), "clientPort=10800..10800 host=10.0.0.1"),
        (property("localHost", "10.0.0.1") + &clients("p:host='0.0.0.0'"), "host=10.0.0.1"),
        ("<property name='connectorConfiguration'><null/></property>".into(), "rest=false"),
        (
            seeds("a")
                + &holding("communicationSpi", "~spi.communication.tcp.TcpCommunicationSpi", "p:localAddress='b'>"),
            "host=b seeds=a:47500",
        ),
        (property("clusterStateOnStart", "ACTIVE"), ""),
        (property("clusterStateOnStart", "INACTIVE"), "startInactive=true"),
        (property("clusterStateOnStart", "ACTIVE_READ_ONLY"), "startInactive=true"),
        (property("activeOnStart", "false"), "startInactive=true"),
        (storage("p:walMode='FSYNC'", ""), ""),
        (storage("p:walMode='NONE'", "p:persistenceEnabled='true'"), "startInactive=true"),
        (
            property("clusterStateOnStart", "ACTIVE") + &storage("p:walMode='DEFAULT'", "p:persistenceEnabled='on'"),
            "startInactive=true walMode=fsync",
        ),
    ];
    for (properties, expected) in cases {
        assert_eq!(load(&node(&properties)).map(|it| settings(&it)).as_deref(), Ok(expected), "{properties}");
    }
}

#[test]
fn ignites_variables_count_where_the_file_is_silent() {
    let variables = [("IGNITE_LOCAL_HOST", "b"), ("IGNITE_TCP_DISCOVERY_ADDRESSES", "d:1, c")];
    let read = |properties: &str| load_all(&[("node.xml", &node(properties))], &variables).map(|it| settings(&it));
    for (properties, expected) in [
        (seeds("a"), "host=b seeds=a:47500"),
        (discovery("", "vm.TcpDiscoveryVmIpFinder", ">"), "host=b seeds=c:47500,d:1"),
        (property("localHost", "0.0.0.0"), "host=0.0.0.0"),
        // The peer port would be open to all.
        (clients("p:host='0.0.0.0'"), "host=b"),
    ] {
        assert_eq!(read(&properties).as_deref(), Ok(expected), "{properties}");
    }
    assert!(read(&clients("p:host='c'")).unwrap_err().contains("and IGNITE_LOCAL_HOST is b;"));
}

#[test]
fn files_that_list_the_same_peers_in_any_order_have_the_same_founder() {
    for list in ["10.0.0.10,10.0.0.9", "10.0.0.9:47500,10.0.0.10"] {
        assert_eq!(settings(&load(&node(&seeds(list))).unwrap()), "host=0.0.0.0 seeds=10.0.0.9:47500,10.0.0.10:47500");
    }
}

#[test]
fn folders_are_found_as_ignite_finds_them() {
    let persistent = |attributes| storage(attributes, "p:persistenceEnabled='true'");
    let home = [("IGNITE_HOME", "/opt/ignite")];
    let cases = [
        (persistent(""), &[][..], "ignite/work/db", None),
        (persistent("p:walPath='log'"), &home, "/opt/ignite/work/db", Some("/opt/ignite/work/log")),
        (property("igniteHome", "/h") + &persistent(""), &home, "/h/work/db", None),
        (property("workDirectory", "/w") + &persistent("p:storagePath='/s' p:walPath='/s/'"), &home, "/s", None),
    ];
    for (properties, variables, storage, wal) in cases {
        let translation = load_all(&[("node.xml", &node(&properties))], variables).unwrap();
        assert_eq!(translation.folders, Folders { storage: storage.into(), wal: wal.map(Into::into) });
        assert_eq!(translation.warnings, []);
    }
    let windows = property("workDirectory", "C:\\ignite");
    assert_stops(&node(&(windows.clone() + &persistent(""))), "is a Windows path");
    assert_eq!(warnings(&load(&node(&windows)).unwrap()), ["node.xml, line 1: workDirectory has no effect"]);

    let file = node(&(property("consistentId", "a.1") + &persistent("")));
    let translation = load_all(&[("node.xml", &file), ("ignite/work/db/a_1/metastorage/part-0.bin", "")], &[]).unwrap();
    assert!(translation.warnings[0].message.contains("`firesteel import`"));
}

#[test]
fn of_a_regions_answers_to_being_full_the_one_that_loses_least_counts() {
    let all = "p:swapPath='/s' p:pageEvictionMode='RANDOM_LRU' p:maxSize='#{1.5 * 1024 * 1024}'";
    let swapping = load(&node(&storage("", all))).unwrap();
    let region = &swapping.regions[0].value;
    assert_eq!((region.swap_dir.as_deref(), region.eviction, region.size_bytes), (Some(Path::new("/s")), None, None));
    let persistent = load(&node(&storage("", &format!("{all} p:persistenceEnabled='true'")))).unwrap();
    let region = &persistent.regions[0].value;
    assert_eq!((region.swap_dir.as_deref(), region.eviction, region.size_bytes), (None, None, Some(1536 << 10)));
    assert_eq!((swapping.warnings.len(), persistent.warnings.len()), (2, 2));
}

#[test]
fn every_kind_of_expiry_policy_is_read() {
    use Lifetime::{Eternal, Millis, Unchanged};

    let hour =
        "<constructor-arg><util:constant static-field='javax.cache.expiry.Duration.ONE_HOUR'/></constructor-arg>";
    let factory = format!("factory-method='factoryOf'>{hour}");
    let wrapped = "><constructor-arg><bean class='javax.cache.expiry.TouchedExpiryPolicy'><constructor-arg>\
                   <bean class='javax.cache.expiry.Duration' c:_0='2' c:_1='SECONDS'/>\
                   </constructor-arg></bean></constructor-arg>";
    let cases = [
        ("javax.cache.expiry.CreatedExpiryPolicy", factory.as_str(), [Millis(3_600_000), Unchanged, Unchanged]),
        ("javax.cache.expiry.ModifiedExpiryPolicy", &factory, [Millis(3_600_000), Millis(3_600_000), Unchanged]),
        ("javax.cache.expiry.EternalExpiryPolicy", "factory-method='factoryOf'>", [Eternal, Unchanged, Unchanged]),
        ("javax.cache.configuration.FactoryBuilder$SingletonFactory", wrapped, [Millis(2000); 3]),
        (PLATFORM_EXPIRY, "c:_0='5' c:_1='-1' c:_2='-2'>", [Millis(5), Eternal, Unchanged]),
    ];
    for (class, rest, [create, update, access]) in cases {
        let translation = load(&cache(&format!(">{}", holding("expiryPolicyFactory", class, rest)))).unwrap();
        assert_eq!(translation.caches[0].value.expiry, Some(ExpiryPolicy { create, update, access }), "{class}");
    }
}

#[test]
fn caches_get_the_nodes_key_configuration_and_its_name_for_the_default_region() {
    let key = |name, field| holding(name, "~cache.CacheKeyConfiguration", &format!("c:_0='K' c:_1='{field}'>"));
    let caches = format!(
        "<property name='cacheConfiguration'><list>
           <bean class='@CacheConfiguration' p:name='a' p:dataRegionName='Main' p:backups='#{{T(Integer).MAX_VALUE}}'/>
           <bean class='@CacheConfiguration' p:name='b'>{}</bean>
           <bean class='@CacheConfiguration' p:name='template*'/>
         </list></property>",
        key("keyConfiguration", "own")
    );
    let translation = load(&node(&(storage("", "p:name='Main'") + &key("cacheKeyConfiguration", "shared") + &caches)));
    let caches = translation.unwrap().caches;
    let fields: Vec<_> = caches.iter().flat_map(|it| &it.value.key_configs).map(|key| &key.affinity_field).collect();
    assert_eq!(fields, ["shared", "own"]);
    assert_eq!((caches.len(), &caches[0].value.data_region, caches[0].value.backups), (2, &None, 255));
}

#[test]
fn what_would_endanger_data_or_security_stops_the_start() {
    let affinity = |rest: &str| {
        cache(&format!(">{}", holding("affinity", "~cache.affinity.rendezvous.RendezvousAffinityFunction", rest)))
    };
    let mapper = |rest: &str| {
        let mapper = holding("nameMapper", "~binary.BinaryBasicNameMapper", rest);
        node(&holding("binaryConfiguration", "@BinaryConfiguration", &format!(">{mapper}")))
    };
    let cases = [
        (node(&property("authenticationEnabled", "true")), "authenticationEnabled"),
        (node(&property("sslContextFactory", "#{not.understood}")), "sslContextFactory"),
        (node(&holding("encryptionSpi", "~spi.encryption.keystore.KeystoreEncryptionSpi", ">")), "encryptionSpi"),
        (node(&clients("p:sslEnabled='true'")), "sslEnabled"),
        (node(&clients("p:thinClientEnabled='false'")), "thinClientEnabled"),
        (node(&clients("p:jdbcEnabled='false'")), "jdbcEnabled"),
        (node("<property name='clientConnectorConfiguration'><null/></property>"), "clientConnectorConfiguration"),
        (node(&(property("localHost", "10.0.0.1") + &clients("p:host='127.0.0.1'"))), "host"),
        (node(&(seeds("10.0.0.1") + &clients("p:host='127.0.0.1'"))), "host"),
        (node(&holding("connectorConfiguration", "@ConnectorConfiguration", "p:secretKey='x'>")), "secretKey"),
        (node(&discovery("", "jdbc.TcpDiscoveryJdbcIpFinder", ">")), "ipFinder"),
        (node(&discovery("", "s3.TcpDiscoveryS3IpFinder", "p:bucketName='b' p:bucketEndpoint='e'>")), "bucketEndpoint"),
        (node(&holding("atomicConfiguration", "@AtomicConfiguration", "p:backups='2'>")), "backups"),
        (cache(&format!(">{}", holding("cacheStoreFactory", "shop.Store", ">"))), "cacheStoreFactory"),
        (cache(&format!(">{}", holding("expiryPolicyFactory", "shop.Expiry", ">"))), "expiryPolicyFactory"),
        (cache(&format!(">{}", holding("affinity", "shop.Affinity", ">"))), "affinity"),
        (cache("p:cacheMode='LOCAL'>"), "cacheMode"),
        (cache("p:name='a*' p:backups='1'>"), "a*"),
        (cache("p:name='a*' p:atomicityMode='TRANSACTIONAL'>"), "a*"),
        (
            cache(&format!(
                "p:name='a*'>{}",
                holding("expiryPolicyFactory", PLATFORM_EXPIRY, "c:_0='5' c:_1='5' c:_2='5'>")
            )),
            "a*",
        ),
        (cache("factory-method='secured'>"), "factory-method"),
        (affinity("c:_0='true'>"), "RendezvousAffinityFunction"),
        (
            affinity("c:_0='1024'><constructor-arg><bean class='shop.Filter'/></constructor-arg>"),
            "RendezvousAffinityFunction",
        ),
        (affinity(&format!(">{}", holding("affinityBackupFilter", "shop.Filter", ">"))), "affinityBackupFilter"),
        (mapper("p:simpleName='true'>"), "nameMapper"),
    ];
    for (file, name) in cases {
        assert_stops(&file, &format!("line 1: {name} is refused: "));
    }
    let harmless = [
        node(&property("authenticationEnabled", "false")),
        node(
            "<property name='sslContextFactory'><null/></property><property name='pluginProviders'><list/></property>",
        ),
        affinity("c:_0='false' c:_1='1024'>"),
        mapper("c:_0='false'>"),
    ];
    for file in harmless {
        assert_eq!(load(&file).map(|translation| translation.warnings), Ok(Vec::new()));
    }
    let several = load(&node(&(property("clientMode", "true") + "\n" + &clients("p:sslEnabled='true'")))).unwrap_err();
    assert_eq!(several.lines().count(), 2, "{several}");
}

#[test]
fn the_manual_lists_every_property_that_is_ignored_or_refused() {
    let manual = include_str!("../../../../docs/spring.md");
    let section = |title: &str| manual.split("\n## ").find(|section| section.starts_with(title)).unwrap();
    let tables = [
        NODE,
        CACHE,
        AFFINITY,
        SQL,
        STORAGE,
        REGION,
        CLIENT_CONNECTOR,
        THIN_CLIENT,
        CONNECTOR,
        DISCOVERY,
        STATIC_FINDER,
        MULTICAST_FINDER,
        KUBERNETES_FINDER,
        S3_FINDER,
        COMMUNICATION,
        TRANSACTIONS,
        BINARY,
        ATOMICS,
    ];
    let reported = REPORTED.iter().map(|setting| Rule::Ignore(setting.name, ""));
    for rule in tables.concat().into_iter().chain(reported) {
        let title = if matches!(rule, Rule::Ignore(..)) { "Ignored" } else { "Refused" };
        for name in rule.names() {
            assert!(section(title).contains(&format!("`{name}`")), "{name} is not under {title:?} in the manual");
        }
    }
}
