//! The table of commands.

/// Whether a command can change anything.
const READS: bool = false;
const CHANGES: bool = true;

macro_rules! commands {
    ($($variant:ident $name:literal $ignite_name:literal $changes:ident,)*) => {
        /// What the parameter `cmd` can name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Command {
            $($variant,)*
        }

        impl Command {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            /// What Ignite's error messages call it.
            pub(crate) fn ignite_name(self) -> &'static str {
                [$($ignite_name,)*][self as usize]
            }

            pub(crate) fn changes(self) -> bool {
                [$($changes,)*][self as usize]
            }
        }
    };
}

commands! {
    Get "get" "CACHE_GET" READS,
    ContainsKey "conkey" "CACHE_CONTAINS_KEY" READS,
    Put "put" "CACHE_PUT" CHANGES,
    Add "add" "CACHE_ADD" CHANGES,
    PutIfAbsent "putifabs" "CACHE_PUT_IF_ABSENT" CHANGES,
    Replace "rep" "CACHE_REPLACE" CHANGES,
    GetAndPut "getput" "CACHE_GET_AND_PUT" CHANGES,
    GetAndPutIfAbsent "getputifabs" "CACHE_GET_AND_PUT_IF_ABSENT" CHANGES,
    GetAndReplace "getrep" "CACHE_GET_AND_REPLACE" CHANGES,
    Remove "rmv" "CACHE_REMOVE" CHANGES,
    GetAndRemove "getrmv" "CACHE_GET_AND_REMOVE" CHANGES,
    RemoveValue "rmvval" "CACHE_REMOVE_VALUE" CHANGES,
    ReplaceValue "repval" "CACHE_REPLACE_VALUE" CHANGES,
    CompareAndSet "cas" "CACHE_CAS" CHANGES,
    Append "append" "CACHE_APPEND" CHANGES,
    Prepend "prepend" "CACHE_PREPEND" CHANGES,
    UpdateTtl "updatettl" "CACHE_UPDATE_TLL" CHANGES,

    GetAll "getall" "CACHE_GET_ALL" READS,
    ContainsKeys "conkeys" "CACHE_CONTAINS_KEYS" READS,
    PutAll "putall" "CACHE_PUT_ALL" CHANGES,
    RemoveAll "rmvall" "CACHE_REMOVE_ALL" CHANGES,

    Clear "clear" "CACHE_CLEAR" CHANGES,
    Size "size" "CACHE_SIZE" READS,
    CacheMetrics "cache" "CACHE_METRICS" READS,
    CacheMetadata "metadata" "CACHE_METADATA" READS,
    GetOrCreateCache "getorcreate" "GET_OR_CREATE_CACHE" CHANGES,
    DestroyCache "destcache" "DESTROY_CACHE" CHANGES,

    SqlFields "qryfldexe" "EXECUTE_SQL_FIELDS_QUERY" CHANGES,
    Sql "qryexe" "EXECUTE_SQL_QUERY" READS,
    TextSearch "qrytextexe" "EXECUTE_TEXT_QUERY" READS,
    Scan "qryscanexe" "EXECUTE_SCAN_QUERY" READS,
    Fetch "qryfetch" "FETCH_SQL_QUERY" READS,
    CloseQuery "qrycls" "CLOSE_SQL_QUERY" READS,

    Increment "incr" "ATOMIC_INCREMENT" CHANGES,
    Decrement "decr" "ATOMIC_DECREMENT" CHANGES,
    Lock "lock" "LOCK" CHANGES,
    RenewLock "renewlock" "RENEW_LOCK" CHANGES,
    Unlock "unlock" "UNLOCK" CHANGES,
    LockInfo "lockinfo" "LOCK_INFO" READS,

    Version "version" "VERSION" READS,
    Name "name" "NAME" READS,
    ClusterName "clustername" "CLUSTER_NAME" READS,
    Probe "probe" "PROBE" READS,
    Noop "noop" "NOOP" READS,
    Topology "top" "TOPOLOGY" READS,
    Node "node" "NODE" READS,
    DataRegion "dataregion" "DATA_REGION_METRICS" READS,
    DataStorage "datastorage" "DATA_STORAGE_METRICS" READS,

    State "state" "CLUSTER_STATE" READS,
    SetState "setstate" "CLUSTER_SET_STATE" CHANGES,
    CurrentState "currentstate" "CLUSTER_CURRENT_STATE" READS,
    Activate "activate" "CLUSTER_ACTIVATE" CHANGES,
    Active "active" "CLUSTER_ACTIVE" CHANGES,
    Deactivate "deactivate" "CLUSTER_DEACTIVATE" CHANGES,
    Inactive "inactive" "CLUSTER_INACTIVE" CHANGES,
    Baseline "baseline" "BASELINE_CURRENT_STATE" READS,
    SetBaseline "setbaseline" "BASELINE_SET" CHANGES,
    AddBaseline "addbaseline" "BASELINE_ADD" CHANGES,
    RemoveBaseline "removebaseline" "BASELINE_REMOVE" CHANGES,

    Authenticate "authenticate" "AUTHENTICATE" READS,
    AddUser "adduser" "ADD_USER" CHANGES,
    UpdateUser "updateuser" "UPDATE_USER" CHANGES,
    RemoveUser "removeuser" "REMOVE_USER" CHANGES,
    Execute "exe" "EXE" CHANGES,
    TaskResult "res" "RESULT" READS,
    Log "log" "LOG" READS,
    Quit "quit" "QUIT" READS,
    StateBeforeStart "nodestatebeforestart" "NODE_STATE_BEFORE_START" READS,
    WarmUp "warmup" "WARM_UP" READS,
}

impl Command {
    /// In any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|command| command.name().eq_ignore_ascii_case(name.trim()))
    }
}
