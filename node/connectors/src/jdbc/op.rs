//! The kinds of request, and of result.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Execute,
    Fetch,
    Close,
    ResultColumns,
    Batch,
    Tables,
    Columns,
    Indexes,
    Parameters,
    PrimaryKeys,
    Schemas,
    CopyData,
    StreamBatch,
    Cancel,
    GetType,
    PutType,
    GetClassName,
    PutClassName,
    Unsupported,
}

impl Op {
    /// The labels of metrics, in the order of the variants.
    pub const NAMES: &[&str] = &[
        "execute",
        "fetch",
        "close",
        "result_columns",
        "batch",
        "tables",
        "columns",
        "indexes",
        "parameters",
        "primary_keys",
        "schemas",
        "copy_data",
        "stream_batch",
        "cancel",
        "get_type",
        "put_type",
        "get_class_name",
        "put_class_name",
        "unsupported",
    ];

    /// A driver sends the others only once it is told of partitions, or has been offered transactions.
    pub fn from_code(code: u8) -> Self {
        match code {
            2 => Self::Execute,
            3 => Self::Fetch,
            4 => Self::Close,
            5 => Self::ResultColumns,
            6 => Self::Batch,
            7 => Self::Tables,
            8 => Self::Columns,
            9 => Self::Indexes,
            10 => Self::Parameters,
            11 => Self::PrimaryKeys,
            12 => Self::Schemas,
            13 => Self::CopyData,
            14 => Self::StreamBatch,
            15 => Self::Cancel,
            17 => Self::GetType,
            18 => Self::PutType,
            19 => Self::GetClassName,
            20 => Self::PutClassName,
            _ => Self::Unsupported,
        }
    }
}

/// What a successful reply holds.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Executed = 2,
    Fetched = 3,
    ResultColumns = 5,
    Batch = 6,
    Tables = 7,
    Columns = 8,
    Indexes = 9,
    Parameters = 10,
    PrimaryKeys = 11,
    Schemas = 12,
    Script = 13,
    ColumnsWithNullability = 14,
    ColumnsWithDefaults = 15,
    FileWanted = 16,
    ColumnsWithSizes = 17,
    StreamBatch = 18,
    Registered = 20,
    Type = 21,
    ClassName = 22,
}

impl Kind {
    /// A reply up to where the body of its result begins.
    pub fn begin(self) -> Vec<u8> {
        // Enough for a count, or a short row.
        let mut reply = Vec::with_capacity(128);
        reply.extend_from_slice(&[0, 0, 0, 0, 1, self as u8]);
        reply
    }

    /// A success that has no result.
    pub fn none() -> Vec<u8> {
        vec![0; 5]
    }
}
