//! How much memory the node may use, and how much it does.
//!
//! The kernel kills a process that passes the limit of its cgroup or of any cgroup above it, so the budget is the
//! lowest of those, under either version of cgroups, and of the machine's memory.

use std::fs;
use std::path::{Path, PathBuf};

/// The budget where the system does not say how much memory it has.
pub const ASSUMED_BYTES: u64 = 1 << 30;

/// The memory that this process can have, if the system says.
pub fn available() -> Option<u64> {
    cgroup_limit(Path::new("/")).into_iter().chain(physical()).min()
}

fn physical() -> Option<u64> {
    use nix::unistd::{SysconfVar, sysconf};

    let figure = |name| u64::try_from(sysconf(name).ok()??).ok();
    #[cfg(target_os = "linux")]
    let pages = figure(SysconfVar::_PHYS_PAGES);
    #[cfg(not(target_os = "linux"))]
    let pages: Option<u64> = None;
    pages?.checked_mul(figure(SysconfVar::PAGE_SIZE)?)
}

/// The process's resident memory, where there is a `/proc` to tell.
pub fn resident() -> Option<u64> {
    status_figure("VmRSS:")
}

/// The part of that which no file backs, and which the kernel therefore cannot take back.
pub fn anonymous() -> Option<u64> {
    status_figure("RssAnon:")
}

fn status_figure(label: &str) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? << 10)
}

/// The lowest limit on this process. `root` stands for `/`.
fn cgroup_limit(root: &Path) -> Option<u64> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mounts = fs::read_to_string(root.join("proc/self/mountinfo")).ok()?;
    let files = mounts.lines().filter_map(|mount| limit_files(mount, &memberships)).flatten();
    // No limit reads as `max` under version 2, and under version 1 as a number above any machine's memory.
    files.filter_map(|file| fs::read_to_string(root.join(file)).ok()?.trim().parse().ok()).min()
}

/// If `mount`, a line of `mountinfo`, is a hierarchy that may limit memory: the limit's file in our cgroup and in
/// each visible one above it, relative to `/`.
fn limit_files(mount: &str, memberships: &str) -> Option<Vec<PathBuf>> {
    let (place, filesystem) = mount.split_once(" - ")?;
    let [_, _, _, mounted_cgroup, mount_point, ..] = place.split(' ').collect::<Vec<_>>()[..] else { return None };
    let (controller, file) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", "memory.max"),
        ["cgroup", _, options] if options.split(',').any(|option| option == "memory") => {
            ("memory", "memory.limit_in_bytes")
        }
        _ => return None,
    };
    let ours = memberships.lines().find_map(|membership| {
        let (controllers, cgroup) = membership.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|name| name == controller).then_some(cgroup)
    })?;
    // A container often has only its own cgroup mounted, while its membership names the whole path from the host's root.
    let below_mount = Path::new(ours).strip_prefix(mounted_cgroup).unwrap_or(Path::new(""));
    let mount_point = Path::new(mount_point.trim_start_matches('/'));
    Some(below_mount.ancestors().map(|cgroup| mount_point.join(cgroup).join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2_MOUNT: &str = "42 32 0:39 / /sys/fs/cgroup rw,relatime shared:4 - cgroup2 cgroup2 rw,nsdelegate";

    fn limit(memberships: &str, mounts: &str, limits: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let proc = [("proc/self/cgroup".to_owned(), memberships), ("proc/self/mountinfo".to_owned(), mounts)];
        for (path, content) in limits.iter().map(|(path, limit)| (format!("sys/fs/cgroup/{path}"), *limit)).chain(proc)
        {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{content}\n")).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn version_2_in_a_container_with_a_namespace_of_its_own() {
        assert_eq!(limit("0::/", V2_MOUNT, &[("memory.max", "536870912")]), Some(512 << 20));
        assert_eq!(limit("0::/", V2_MOUNT, &[("memory.max", "max")]), None);
    }

    #[test]
    fn the_lowest_limit_above_us_counts_and_a_neighbours_does_not() {
        let limits = [
            ("pods/memory.max", "3000"),
            ("pods/ours/memory.max", "2000"),
            ("pods/ours/node/memory.max", "max"),
            ("pods/other/memory.max", "1000"),
        ];
        assert_eq!(limit("0::/pods/ours/node", V2_MOUNT, &limits), Some(2000));
    }

    #[test]
    fn version_1_in_a_container_that_has_only_its_own_cgroup_mounted() {
        let mounts = "33 32 0:30 /docker/abc /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n\
                      36 32 0:33 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
        let memberships = "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n0::/";
        assert_eq!(limit(memberships, mounts, &[("memory/memory.limit_in_bytes", "4096")]), Some(4096));
    }

    #[test]
    fn version_1_beside_a_version_2_that_has_no_memory_controller() {
        let mounts = "36 32 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n\
                      42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw";
        let limits =
            [("memory/memory.limit_in_bytes", "9223372036854771712"), ("memory/job/memory.limit_in_bytes", "8192")];
        assert_eq!(limit("4:memory:/job\n1:cpu:/\n0::/", mounts, &limits), Some(8192));
    }
}
