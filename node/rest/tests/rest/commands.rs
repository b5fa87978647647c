//! Every command, on a cluster of two. The match in [`check`] does not compile while a command has no case.

use std::collections::BTreeSet;

use firesteel_metadata::{
    CacheConfig, CacheMode, ClusterState, IndexKind, QueryEntity, QueryField, QueryIndex, WriteSync, cache_id,
};
use firesteel_rest::Command;
use firesteel_structures::AtomicLong;
use serde_json::{Value, json};

use crate::support::{self, until};

const MANUAL: &str = include_str!("../../../../docs/rest.md");
const NULL: Value = Value::Null;

#[tokio::test]
async fn every_command_does_what_the_manual_says() {
    let node = support::Node::start().await;
    let other = node.companion().await;
    for &command in Command::ALL {
        let name = command.name();
        let count = || node.metric(&format!("requests_total{{cmd=\"{name}\"}}"));
        node.ok("cmd=putall&k1=a&v1=old&k2=b&v2=other").await;
        node.ok("cmd=rmv&key=none").await;
        let before = count();
        check(command, &node, &other).await;
        assert!(count() > before, "the case of {name} does not run it");
    }
}

#[test]
fn the_manual_has_a_row_for_every_command() {
    let tables = MANUAL.split("\n\n").filter(|block| block.starts_with("| Command |"));
    let cells = tables.flat_map(|table| table.lines().skip(2)).filter_map(|row| row.split('|').nth(1));
    let documented: BTreeSet<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(documented, Command::ALL.iter().map(|command| command.name()).collect());
}

/// The default cache has `a` = `old` and `b` = `other`, and no `none`.
async fn check(command: Command, node: &support::Node, other: &support::Node) {
    use Command::*;

    let name = command.name();
    let run = async |params: &str| node.ok(&format!("cmd={name}&{params}")).await;
    let fails = async |params: &str, text| node.fails(&format!("cmd={name}&{params}"), text).await;
    let stored = async |key: &str| other.ok(&format!("cmd=get&key={key}")).await;
    // For a key that is there and one that is not: the answer, and what the entry then holds.
    let writes = async |params: &str, expected: Value| {
        let mut found = Vec::new();
        for key in ["a", "none"] {
            found.push([run(&format!("key={key}&{params}")).await, stored(key).await]);
        }
        assert_eq!(json!(found), expected, "{name} with {params}");
        node.ok("cmd=put&key=a&val=old").await;
        node.ok("cmd=rmv&key=none").await;
    };
    let state = || other.grid.metadata().state;
    let baseline = async |form: &str| node.ok(form).await["baseline"].take();
    match command {
        Get => {
            writes("", json!([["old", "old"], [null, null]])).await;
            let primary = node.grid.node_uuid();
            let envelope = json!({"successStatus": 0, "error": null, "sessionToken": null, "response": "old", "affinityNodeId": primary});
            assert_eq!(other.call("cmd=GET&key=a&cacheName=default").await, envelope);
            fails("", "[req=CACHE_GET, err=Failed to find mandatory parameter in request: key]").await;
            fails("key=a&cacheName=nothing", "Failed to find cache for given cache name: nothing").await;
        }
        ContainsKey => writes("", json!([[true, "old"], [false, null]])).await,
        Put => {
            writes("val=new", json!([[true, "new"], [true, "new"]])).await;
            fails("key=a", "Failed to find mandatory parameter in request: val").await;
            run("key=a&val=brief&exp=1").await;
            until(async || stored("a").await == NULL).await;
        }
        Add | PutIfAbsent => writes("val=new", json!([[false, "old"], [true, "new"]])).await,
        Replace => writes("val=new", json!([[true, "new"], [false, null]])).await,
        GetAndPut => writes("val=new", json!([["old", "new"], [null, "new"]])).await,
        GetAndPutIfAbsent => writes("val=new", json!([["old", "old"], [null, "new"]])).await,
        GetAndReplace => writes("val=new", json!([["old", "new"], [null, null]])).await,
        Remove => writes("", json!([[true, null], [false, null]])).await,
        GetAndRemove => writes("", json!([["old", null], [null, null]])).await,
        RemoveValue => {
            writes("val=wrong", json!([[false, "old"], [false, null]])).await;
            writes("val=old", json!([[true, null], [false, null]])).await;
        }
        ReplaceValue => {
            writes("val=new&val2=wrong", json!([[false, "old"], [false, null]])).await;
            writes("val=new&val2=old", json!([[true, "new"], [false, null]])).await;
            fails("key=a&val=new", "val2").await;
        }
        CompareAndSet => {
            writes("val1=new&val2=wrong", json!([[false, "old"], [false, null]])).await;
            writes("val=new&val2=old", json!([[true, "new"], [false, null]])).await;
            writes("val=new", json!([[false, "old"], [true, "new"]])).await;
            writes("val2=old", json!([[true, null], [false, null]])).await;
            writes("", json!([[true, null], [false, null]])).await;
        }
        Append => {
            writes("val=er", json!([[true, "older"], [false, null]])).await;
            fails("key=a&val=1&valueType=int", "Incompatible types").await;
        }
        Prepend => writes("val=c", json!([[true, "cold"], [false, null]])).await,
        UpdateTtl => {
            writes("exp=3600000", json!([[true, "old"], [false, null]])).await;
            assert_eq!(run("key=a&exp=0").await, true);
            assert_eq!(run("key=a&exp=1").await, true);
            until(async || stored("a").await == NULL).await;
        }

        GetAll => {
            let envelope = node.call("cmd=getall&k1=a&k2=none&k3=b&k4=a").await;
            assert_eq!(envelope["response"], json!({"a": "old", "b": "other"}));
            assert_eq!(envelope.get("affinityNodeId"), Some(&NULL));
            fails("", "mandatory parameter in request: keys").await;
        }
        ContainsKeys => assert_eq!([run("k1=a&k2=b").await, run("k1=a&k2=none").await], [true, false]),
        PutAll => {
            assert_eq!(run("k1=1&v1=1.5&k2=2&v2=2.5&keyType=int&valueType=double").await, true);
            assert_eq!(other.ok("cmd=getall&k1=1&k2=2&keyType=int").await, json!({"1": 1.5, "2": 2.5}));
            fails("k1=a&v1=new&k2=b", "a value for each key").await;
            fails("k1=a&v1=1&k2=b&v2=x&valueType=int", "Failed to convert").await;
            assert_eq!(stored("a").await, "old");
        }
        RemoveAll => {
            for mistake in ["key=a", "k0=a", "k2=a"] {
                fails(mistake, "k1").await;
            }
            assert_eq!([run("k1=a").await, stored("a").await, stored("b").await], [json!(true), NULL, json!("other")]);
            assert_eq!([run("").await, stored("b").await], [json!(true), NULL]);
        }

        Clear => {
            fails("", "cacheName").await;
            for mistake in ["cacheName=default&key=b", "cacheName=default&k1=b"] {
                fails(mistake, "takes no keys").await;
            }
            assert_eq!(stored("a").await, "old");
            assert_eq!([run("cacheName=default").await, stored("a").await], [json!(true), NULL]);
        }
        Size => assert_eq!(run("").await, 2),
        CacheMetrics => {
            node.ok("cmd=getorcreate&cacheName=counted").await;
            node.ok("cmd=put&cacheName=counted&key=a&val=1").await;
            node.ok("cmd=getall&cacheName=counted&k1=a&k2=b&k3=c").await;
            assert_eq!(run("cacheName=counted").await, json!({"reads": 3, "writes": 1, "hits": 1, "misses": 2}));
        }
        CacheMetadata => {
            node.create(CacheConfig { query_entities: vec![person()], ..CacheConfig::named("people") }).await;
            let expected = json!({
                "cacheName": "people",
                "types": ["Person"],
                "keyClasses": {"Person": "java.lang.Integer"},
                "valClasses": {"Person": "a.Person"},
                "fields": {"Person": {"ORGID": "java.lang.Long"}},
                "indexes": {"Person": [{"name": "BY_ORG", "fields": ["ORGID"], "descendings": ["ORGID"], "unique": false}]},
            });
            assert_eq!(run("cacheName=people").await, json!([expected]));
            assert!(run("").await.as_array().is_some_and(|all| all.len() > 1 && all.contains(&expected)));
        }
        GetOrCreateCache => {
            let config = |name| other.grid.cache(cache_id(name)).unwrap().config().clone();
            assert_eq!(run("cacheName=made&backups=1&cacheGroup=g").await, NULL);
            run("cacheName=made&backups=2").await;
            let made = config("made");
            assert_eq!(
                (made.backups, made.write_sync, made.reported.group),
                (1, WriteSync::FullSync, Some("g".into()))
            );
            run("cacheName=copied&templateName=replicated&writeSynchronizationMode=FULL_ASYNC").await;
            assert_eq!(
                (config("copied").mode, config("copied").write_sync),
                (CacheMode::Replicated, WriteSync::FullAsync)
            );
            fails("cacheName=x&templateName=mine", "only templates").await;
            fails("cacheName=x&backups=many", "[backups=many]").await;
        }
        DestroyCache => {
            // These two names have one id.
            node.ok("cmd=getorcreate&cacheName=Aa").await;
            node.fails("cmd=size&cacheName=BB", "Failed to find cache").await;
            assert_eq!([run("cacheName=BB").await, node.ok("cmd=size&cacheName=Aa").await], [NULL, json!(0)]);
            assert_eq!(run("cacheName=Aa").await, NULL);
            other.fails("cmd=size&cacheName=Aa", "Failed to find cache").await;
            fails("", "cacheName").await;
        }

        // The engine here answers with the arguments. The tests of the binary have the real one.
        SqlFields => {
            let first = run("qry=echo&pageSize=2&arg1=a&arg2=&arg3=c&arg5=e").await;
            assert_eq!((&first["items"], &first["last"]), (&json!([["a"], [""]]), &json!(false)));
            assert_eq!(first["fieldsMetadata"][0]["fieldName"], "ARGUMENT");
            let second = node.ok(&format!("cmd=qryfetch&pageSize=2&qryId={}", first["queryId"])).await;
            assert_eq!((&second["items"], &second["last"]), (&json!([["c"]]), &json!(true)));
            fails("pageSize=1", "qry").await;
            fails("qry=echo&pageSize=1&cacheName=none", "Failed to find cache").await;
        }
        Sql | TextSearch => {
            fails("qry=a&pageSize=1", "type").await;
            fails("qry=a&type=T&pageSize=1", "0A000: There is no SQL engine").await;
        }
        Scan => {
            let mut page = run("pageSize=10").await;
            page["items"].as_array_mut().unwrap().sort_by_key(Value::to_string);
            assert_eq!(page["items"], json!([{"key": "a", "value": "old"}, {"key": "b", "value": "other"}]));
            assert_eq!((&page["last"], &page["fieldsMetadata"][1]["fieldName"]), (&json!(true), &json!("value")));
            fails("", "pageSize").await;
            fails("pageSize=1&className=a.Filter", "Java class").await;
        }
        Fetch => {
            let first = node.ok("cmd=qryscanexe&pageSize=1").await;
            let next = format!("pageSize=1&qryId={}", first["queryId"]);
            other.fails(&format!("cmd=qryfetch&{next}"), "Failed to find query with ID").await;
            let second = run(&next).await;
            assert_eq!([&first["last"], &second["last"]], [false, true]);
            let keys = BTreeSet::from([&first, &second].map(|page| page["items"][0]["key"].as_str().unwrap()));
            assert_eq!(keys, ["a", "b"].into());
            fails(&next, "Failed to find query with ID").await;
        }
        CloseQuery => {
            let id = format!("qryId={}", node.ok("cmd=qryscanexe&pageSize=1").await["queryId"]);
            assert_eq!([run(&id).await, run(&id).await], [true, true]);
            node.fails(&format!("cmd=qryfetch&pageSize=1&{id}"), "Failed to find query with ID").await;
        }

        Increment => {
            assert_eq!([run("key=up&init=15&delta=2").await, run("key=up&init=15&delta=3").await], [17, 20]);
            assert_eq!(AtomicLong::new(&other.grid, "up", None).unwrap().add_or_create(0, 1).await.unwrap(), 21);
            fails("key=up", "delta").await;
        }
        Decrement => assert_eq!(run("key=down&delta=42").await, -42),
        Lock => {
            let first = run("key=door&owner=ann&lease=3600000").await;
            let token = first["token"].as_u64().unwrap();
            assert_eq!(
                first,
                json!({"acquired": true, "owner": "ann", "token": token, "holds": 1, "lease": 3_600_000})
            );
            let refused = other.ok("cmd=lock&key=door&owner=bob&wait=10").await;
            assert_eq!(json!([refused["acquired"], refused["owner"], refused["token"]]), json!([false, "ann", null]));
            let again = run("key=door&owner=ann&lease=100").await;
            assert_eq!([&again["holds"], &again["token"]], [2, token]);
            node.ok("cmd=lock&key=lapsing&owner=ann&lease=100").await;
            assert_eq!(other.ok("cmd=lock&key=lapsing&owner=bob&wait=100000").await["acquired"], true);
            fails("key=door", "owner").await;
        }
        RenewLock => {
            let token = node.ok("cmd=lock&key=gate&owner=ann&lease=3600000").await["token"].as_u64().unwrap();
            assert_eq!(run(&format!("key=gate&owner=ann&token={token}&lease=7200000")).await["lease"], 7_200_000);
            fails(&format!("key=gate&owner=ann&token={}", token + 1), "gate").await;
        }
        Unlock => {
            let first = node.ok("cmd=lock&key=hatch&owner=ann&lease=3600000").await;
            fails("key=hatch&owner=bob", "hatch").await;
            assert_eq!(run("key=hatch&owner=ann").await, json!({"holds": 0}));
            assert!(other.ok("cmd=lock&key=hatch&owner=bob").await["token"].as_u64() > first["token"].as_u64());
        }
        LockInfo => {
            assert_eq!(run("key=lid").await, NULL);
            other.ok("cmd=lock&key=lid&owner=bob&lease=3600000").await;
            assert_eq!(run("key=lid").await["owner"], "bob");
        }

        Version => assert_eq!(run("").await, "2.18.0"),
        Name => assert_eq!([run("").await, other.ok("cmd=name").await], ["first", "second"]),
        ClusterName => assert_eq!(run("").await, "test"),
        Probe => assert_eq!(run("").await, "grid has started"),
        Noop => assert_eq!(run("").await, NULL),
        Topology => {
            let nodes = run("").await;
            assert_eq!([&nodes[0]["consistentId"], &nodes[1]["consistentId"]], ["first", "second"]);
            assert_eq!(
                [&nodes[1]["nodeId"], &nodes[1]["tcpAddresses"]],
                [&json!(other.grid.node_uuid()), &json!(["127.0.0.1"])]
            );
            let default = json!({"name": "default", "mode": "PARTITIONED", "sqlSchema": null});
            assert!(nodes[0]["caches"].as_array().unwrap().contains(&default));
            assert_eq!([&nodes[0]["attributes"], &nodes[0]["metrics"]], [&NULL; 2]);
            let first = &run("attr=true&mtr=true&caches=false").await[0];
            let details = [&first["attributes"]["firesteel.inBaseline"], &first["metrics"]["primaryPartitions"]];
            assert_eq!(json!([details, first["caches"]]), json!([[true, 1024], null]));
        }
        Node => {
            assert_eq!(run(&format!("id={}", other.grid.node_uuid())).await["consistentId"], "second");
            assert_eq!([&run("ip=127.0.0.1").await["consistentId"], &run("ip=::1").await], [&json!("first"), &NULL]);
            fails("", "either id or ip").await;
        }
        DataRegion => {
            let region = &run("").await[0];
            assert!(region["name"] == "default" && region["totalUsedSize"].as_u64() > Some(0), "{region}");
        }
        // The tests of the binary have a node with a disk.
        DataStorage => fails("", "no persistent region").await,

        State => assert_eq!(run("").await, "ACTIVE"),
        SetState => {
            assert_eq!(run("state=ACTIVE_READ_ONLY").await, "setstate done");
            assert_eq!(other.ok("cmd=state").await, "ACTIVE_READ_ONLY");
            node.fails("cmd=put&key=a&val=new", "read-only").await;
            run("state=inactive").await;
            node.fails("cmd=get&key=a", "inactive").await;
            run("state=ACTIVE&force=true").await;
            assert_eq!(stored("a").await, "old");
            fails("state=on", "ACTIVE_READ_ONLY").await;
        }
        CurrentState => {
            node.grid.set_state(ClusterState::Inactive).await.unwrap();
            assert_eq!(run("").await, false);
            node.grid.set_state(ClusterState::Active).await.unwrap();
            assert_eq!(run("").await, true);
        }
        Activate | Active => {
            node.grid.set_state(ClusterState::Inactive).await.unwrap();
            assert_eq!((run("").await, state()), (json!(format!("{name} started")), ClusterState::Active));
        }
        Deactivate | Inactive => {
            assert_eq!((run("").await, state()), (json!(format!("{name} started")), ClusterState::Inactive));
            node.grid.set_state(ClusterState::Active).await.unwrap();
        }
        Baseline => {
            let version = node.grid.metadata().topology.major;
            let expected = json!({"active": true, "topologyVersion": version, "baseline": ["first"], "servers": ["first", "second"]});
            assert_eq!(run("").await, expected);
        }
        SetBaseline => {
            let version = node.grid.metadata().topology.major;
            fails(&format!("topVer={}", version + 1), "Topology version does not exist").await;
            assert_eq!(baseline(&format!("cmd=setbaseline&topVer={version}")).await, json!(["first", "second"]));
            assert_eq!(baseline("cmd=setbaseline&consistentId1=first").await, json!(["first"]));
        }
        AddBaseline => {
            fails("consistentId1=third", "Node not found for consistent ID: third").await;
            assert_eq!(baseline("cmd=addbaseline&consistentId1=second").await, json!(["first", "second"]));
        }
        RemoveBaseline => {
            fails("", "consistentIds").await;
            fails("consistentId1=first&consistentId2=second", "no online node would be left").await;
            assert_eq!(baseline("cmd=removebaseline&consistentId1=second").await, json!(["first"]));
        }

        Authenticate | AddUser | UpdateUser | RemoveUser => fails("user=u&password=p", "no authentication").await,
        Execute | TaskResult => fails("name=a.Task", "Java class").await,
        Log => fails("", "serves no files").await,
        Quit | StateBeforeStart | WarmUp => fails("", "not served over HTTP").await,
    }
}

pub fn person() -> QueryEntity {
    let (name, java_type) = ("orgId".into(), "java.lang.Long".into());
    let (index, fields) = (Some("by_org".into()), vec![("orgId".into(), true)]);
    QueryEntity {
        key_type: Some("java.lang.Integer".into()),
        value_type: Some("a.Person".into()),
        fields: vec![QueryField {
            name,
            java_type,
            key: false,
            not_null: false,
            default: None,
            precision: -1,
            scale: -1,
        }],
        indexes: vec![QueryIndex { name: index, kind: IndexKind::Sorted, inline_size: -1, fields }],
        ..QueryEntity::default()
    }
}
