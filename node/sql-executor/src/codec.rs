//! A fragment as bytes: DataFusion's own encoding, with our operators in it.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use firesteel_sql_rows::{Catalog, TableId};
use serde::{Deserialize, Serialize};

use crate::lineage::Plan;
use crate::narrow::{JoinKeysExec, KeysSpec};
use crate::scan::{ScanExec, ScanSpec};

pub fn encode(fragment: &Plan) -> Result<Bytes> {
    physical_plan_to_bytes_with_extension_codec(fragment.clone(), &Codec(Arc::default()))
}

pub fn decode(bytes: &[u8], functions: &TaskContext, catalog: Arc<Catalog>) -> Result<Plan> {
    physical_plan_from_bytes_with_extension_codec(bytes, functions, &Codec(catalog))
}

#[derive(Serialize, Deserialize)]
enum Ours {
    Scan { table: TableId, version: u64, width: usize, spec: ScanSpec },
    JoinKeys(KeysSpec),
}

#[derive(Debug)]
struct Codec(Arc<Catalog>);

impl PhysicalExtensionCodec for Codec {
    fn try_encode(&self, node: Plan, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let ours = if let Some(ScanExec { table, spec, .. }) = node.downcast_ref() {
            Ours::Scan { table: table.id(), version: table.version, width: table.columns.len(), spec: spec.clone() }
        } else if let Some(keys) = node.downcast_ref::<JoinKeysExec>() {
            Ours::JoinKeys(keys.spec)
        } else {
            return exec_err!("{} has no encoding", node.name());
        };
        postcard::to_io(&ours, out).map(drop).map_err(|cause| exec_datafusion_err!("{cause}"))
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        match (postcard::from_bytes(bytes).map_err(|cause| exec_datafusion_err!("{cause}"))?, inputs) {
            (Ours::Scan { table, version, width, spec }, []) => match self.0.table_by_id(table) {
                Some(table) if (table.version, table.columns.len()) == (version, width) => {
                    Ok(Arc::new(ScanExec::new(table, spec)))
                }
                _ => exec_err!("a table has changed since the query was planned"),
            },
            (Ours::JoinKeys(spec), [input]) => Ok(Arc::new(JoinKeysExec::new(input.clone(), spec))),
            _ => exec_err!("an operator has the wrong number of inputs"),
        }
    }
}
