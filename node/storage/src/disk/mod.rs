//! The disk tier.

mod config;

use std::sync::Arc;

pub use config::{DiskConfig, DiskError, DiskStats, Durability, Pressure, Standing};

use crate::LogPosition;

#[derive(Debug)]
pub struct Disk(());

impl Disk {
    pub fn open(config: DiskConfig) -> Result<Arc<Self>, DiskError> {
        let cause = "the disk tier is not built yet".into();
        Err(DiskError::Io { path: config.folder, kind: std::io::ErrorKind::Unsupported, cause })
    }
    pub fn start(self: &Arc<Self>) -> Result<(), DiskError> {
        Ok(())
    }
    pub fn write_log(&self) {}
    pub fn sync_log(&self) {}
    pub fn maintain(&self) {}
    pub fn cut_power(&self, _keep: f64) {}
    pub fn close(&self) {}
    pub fn begin_run(&self, _run: u64) -> Result<(), DiskError> {
        Ok(())
    }
    pub fn standing(&self, _run: u64) -> Option<Standing> {
        None
    }
    pub fn cluster(&self) -> Option<u128> {
        None
    }
    pub fn bind(&self, _cluster: u128) -> Result<(), DiskError> {
        Ok(())
    }
    pub fn retain_tables(&self, _keep: &dyn Fn(u64) -> bool) {}
    pub fn durable(&self) -> LogPosition {
        LogPosition(0)
    }
    pub fn on_durable(&self, _wake: Box<dyn Fn() + Send + Sync>) {}
    pub fn pressure(&self) -> Pressure {
        Pressure::None
    }
    pub fn stats(&self) -> DiskStats {
        DiskStats::default()
    }
}
