//! Statements against real grids, joined over loopback.

mod alter;
mod create;

use std::net::TcpListener;
use std::sync::Arc;

use firesteel_binary::Value;
use firesteel_cluster::{Cluster, ClusterConfig, Seeds};
use firesteel_grid::{Action, Cache, Condition, Grid, GridConfig, KeyOp, Outcome, ScanScope, Want};
use firesteel_metadata::{Addresses, Settings};
use firesteel_sql_api::{Error, ErrorKind};
use firesteel_sql_dialect::Statement;
use firesteel_sql_rows::{Catalog, Datum, RowReader, RowWriter, Table};

struct Node(Grid);

fn object<'a>(name: &'a str, fields: &[(&'a str, Value<'a>)]) -> Value<'a> {
    Value::object(name, fields.iter().map(|(name, value)| ((*name).into(), value.clone())).collect())
}

impl Node {
    async fn start(first: Option<&Self>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (peer, config) = (listener.local_addr().unwrap(), GridConfig::default());
        let seed = first.map_or(peer, |first| first.0.metadata().members["first"].identity.addresses.peer);
        let cluster = Cluster::new(ClusterConfig {
            consistent_id: first.map_or("first".into(), |_| peer.port().to_string()),
            zone: None,
            data_dir: None,
            listener,
            addresses: Addresses { peer, client: peer, admin: peer, advertised_client: None },
            cluster_name: "test".into(),
            discovery: Arc::new(Seeds::parse([seed.to_string()]).unwrap()),
            regions: config.region_kinds(),
            data_of: None,
            founding: Settings::default(),
        });
        let grid = Grid::start(cluster.unwrap(), config).unwrap();
        grid.cluster().joined().await;
        Self(grid)
    }

    async fn run(&self, text: &str) -> Result<(), Error> {
        for parsed in firesteel_sql_dialect::parse(text)? {
            let Statement::Ddl(ddl) = parsed.statement else { panic!("{text} is not DDL") };
            firesteel_sql_ddl::run(&self.0, "PUBLIC", &ddl).await?;
        }
        Ok(())
    }

    async fn refuses(&self, text: &str, kind: ErrorKind, part: &str) {
        let error = self.run(text).await.expect_err(text);
        assert!(error.kind == kind && error.message.contains(part), "{text}: {error:?}");
    }

    fn table(&self, name: &str) -> Arc<Table> {
        Catalog::of(&self.0.metadata()).table("PUBLIC", name).unwrap()
    }

    fn cache(&self, name: &str) -> Cache {
        self.0.cache(firesteel_metadata::cache_id(name)).unwrap()
    }

    async fn encode(&self, value: &Value<'_>) -> Vec<u8> {
        let metadata = self.0.metadata();
        let encoded = value.encode(|id| metadata.types.get(&id).map(Arc::as_ref)).unwrap();
        for ty in encoded.types {
            self.0.register_type(ty).await.unwrap();
        }
        encoded.bytes
    }

    async fn put(&self, cache: &Cache, key: Value<'_>, value: Value<'_>) -> Result<(), Error> {
        write(cache, self.encode(&key).await, self.encode(&value).await).await
    }

    async fn has(&self, cache: &Cache, key: Value<'_>) -> bool {
        let op = KeyOp { key: self.encode(&key).await.into(), action: Action::Get, expiry: None };
        matches!(cache.execute(op).await.unwrap(), Outcome::Value(Some(_)))
    }

    async fn insert(&self, table: &str, cells: &[Datum<'_>]) {
        let table = self.table(table);
        let writer = RowWriter::inserting(table.clone(), &Vec::from_iter(0..cells.len()), &self.0.metadata()).unwrap();
        let written = writer.insert(cells).unwrap();
        for ty in written.types {
            self.0.register_type(ty).await.unwrap();
        }
        write(&self.cache(&table.cache_name), written.key, written.value).await.unwrap();
    }

    /// Sorted, each as its cells with spaces between.
    async fn rows(&self, table: &str) -> Vec<String> {
        let table = self.table(table);
        let mut reader = RowReader::new(table.clone(), &Vec::from_iter(0..table.visible().len()), &self.0.metadata());
        let mut scan = self.cache(&table.cache_name).scan(ScanScope::All).unwrap();
        let mut rows = Vec::new();
        for entry in scan.next_page(1000).await.unwrap().entries {
            let cells = reader.row(entry.key(), entry.value()).unwrap().map(|row| row.cells().unwrap());
            rows.extend(cells.map(|cells| cells.iter().map(Datum::to_string).collect::<Vec<_>>().join(" ")));
        }
        rows.sort();
        rows
    }
}

async fn write(cache: &Cache, key: Vec<u8>, value: Vec<u8>) -> Result<(), Error> {
    let action = Action::Write { when: Condition::Always, value: Some(value.into()), want: Want::Applied };
    cache.execute(KeyOp { key: key.into(), action, expiry: None }).await?;
    Ok(())
}
