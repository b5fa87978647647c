//! The operation codes.

use super::failure::{Failure, Status};

macro_rules! operations {
    ($($code:literal $op:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Op {
            $($op,)*
            /// Any code that is not served; see [`refusal`].
            Unsupported,
        }

        impl Op {
            /// The values of the `op` label in metrics, in the order of the variants.
            pub const NAMES: &[&str] = &[$($name,)* "unsupported"];

            #[inline]
            pub fn from_code(code: i16) -> Self {
                match code {
                    $($code => Self::$op,)*
                    _ => Self::Unsupported,
                }
            }
        }
    };
}

operations! {
    0 CloseResource "close_resource",
    1 Heartbeat "heartbeat",
    2 GetIdleTimeout "get_idle_timeout",
    1000 Get "get",
    1001 Put "put",
    1002 PutIfAbsent "put_if_absent",
    1003 GetAll "get_all",
    1004 PutAll "put_all",
    1005 GetAndPut "get_and_put",
    1006 GetAndReplace "get_and_replace",
    1007 GetAndRemove "get_and_remove",
    1008 GetAndPutIfAbsent "get_and_put_if_absent",
    1009 Replace "replace",
    1010 ReplaceIfEquals "replace_if_equals",
    1011 ContainsKey "contains_key",
    1012 ContainsKeys "contains_keys",
    1013 Clear "clear",
    1014 ClearKey "clear_key",
    1015 ClearKeys "clear_keys",
    1016 RemoveKey "remove_key",
    1017 RemoveIfEquals "remove_if_equals",
    1018 RemoveKeys "remove_keys",
    1019 RemoveAll "remove_all",
    1020 GetSize "get_size",
    1021 LocalPeek "local_peek",
    1050 GetCacheNames "get_cache_names",
    1051 CreateCacheWithName "create_cache_with_name",
    1052 GetOrCreateCacheWithName "get_or_create_cache_with_name",
    1053 CreateCache "create_cache",
    1054 GetOrCreateCache "get_or_create_cache",
    1055 GetCacheConfiguration "get_cache_configuration",
    1056 DestroyCache "destroy_cache",
    1100 GetNodePartitions "get_node_partitions",
    1101 GetPartitions "get_partitions",
    2000 Scan "scan",
    2001 ScanPage "scan_page",
    2002 EntryQuery "sql_query",
    2003 EntryQueryPage "sql_query_page",
    2004 FieldsQuery "sql_fields_query",
    2005 FieldsQueryPage "sql_fields_query_page",
    2006 Listen "continuous_query",
    2008 IndexQuery "index_query",
    2009 IndexQueryPage "index_query_page",
    3000 GetClassName "get_class_name",
    3001 PutClassName "put_class_name",
    3002 GetBinaryType "get_binary_type",
    3003 PutBinaryType "put_binary_type",
    3004 GetBinaryConfiguration "get_binary_configuration",
    4000 StartTransaction "start_transaction",
    4001 EndTransaction "end_transaction",
    5000 GetClusterState "get_cluster_state",
    5001 SetClusterState "set_cluster_state",
    5002 SetWalState "set_wal_state",
    5003 GetWalState "get_wal_state",
    5100 GetNodeIds "get_node_ids",
    5101 GetNodes "get_nodes",
    5102 GetEndpoints "get_endpoints",
    5103 GetDataCentreNodes "get_data_centre_nodes",
    7001 GetServices "get_services",
    7002 GetService "get_service",
    7003 GetServiceNodes "get_service_nodes",
    8000 StartStreamer "start_streamer",
    8001 StreamData "stream_data",
    9000 CreateAtomicLong "create_atomic_long",
    9001 RemoveAtomicLong "remove_atomic_long",
    9002 AtomicLongExists "atomic_long_exists",
    9003 AtomicLongGet "atomic_long_get",
    9004 AtomicLongAddAndGet "atomic_long_add_and_get",
    9005 AtomicLongGetAndSet "atomic_long_get_and_set",
    9006 AtomicLongCompareAndSet "atomic_long_compare_and_set",
    9007 AtomicLongCompareAndSetAndGet "atomic_long_compare_and_set_and_get",
    9010 GetOrCreateSet "get_or_create_set",
    9011 CloseSet "close_set",
    9012 SetExists "set_exists",
    9013 SetAdd "set_add",
    9014 SetAddAll "set_add_all",
    9015 SetRemove "set_remove",
    9016 SetRemoveAll "set_remove_all",
    9017 SetContains "set_contains",
    9018 SetContainsAll "set_contains_all",
    9019 SetRetainAll "set_retain_all",
    9020 SetSize "set_size",
    9021 SetClear "set_clear",
    9022 SetIterator "set_iterator",
    9023 SetIteratorPage "set_iterator_page",
}

impl Op {
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Whether the SQL engine answers it.
    pub fn is_query(self) -> bool {
        use Op::*;
        matches!(self, EntryQuery | EntryQueryPage | FieldsQuery | FieldsQueryPage | IndexQuery | IndexQueryPage)
    }
}

/// The answer to a code that is not served: what it would have been, if Ignite has it.
pub(super) fn refusal(code: i16) -> Failure {
    let feature = match code {
        1022 | 1023 => "data centre replication",
        1024 | 1025 => return Failure::needs_classes("entry processors"),
        6000 => return Failure::needs_classes("compute tasks"),
        7000 => return Failure::needs_classes("services"),
        _ => return Failure::new(Status::InvalidOp, format!("Invalid request op code: {code}")),
    };
    Failure::unsupported(feature)
}
