//! How much memory this process may use. Only Linux has these files, and elsewhere no small
//! machines are expected.

use std::fs::read_to_string;
use std::path::Path;

/// The machine's memory in bytes.
pub fn memory_size() -> Option<u64> {
    size_in("/proc/meminfo", "MemTotal:")
}

/// The bytes of memory that this process has now.
pub fn memory_in_use() -> Option<u64> {
    size_in("/proc/self/status", "VmRSS:")
}

fn size_in(file: &str, label: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(label))?;
    let kibibytes: u64 = value.trim().strip_suffix(" kB")?.parse().ok()?;
    kibibytes.checked_mul(1024)
}

/// The lowest limit that a container or a service manager has set.
pub fn memory_limit() -> Option<u64> {
    lowest_limit(&read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// A limit holds for the groups below it too, and a container sees its own group as the root.
fn lowest_limit(groups: &str, root: &Path) -> Option<u64> {
    let mut files = Vec::new();
    for line in groups.lines() {
        let (tree, names, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", &["memory.max", "memory.high"][..], group),
            [_, "memory", group] => ("memory", &["memory.limit_in_bytes"][..], group),
            _ => continue,
        };
        for above in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| root.join(tree).join(above).join(name)));
        }
    }
    files.iter().filter_map(|file| read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_group_and_those_above_it_counts() {
        let root = tempfile::tempdir().unwrap();
        let set = |file: &str, value: &str| {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, value).unwrap();
        };
        set("a/b/memory.max", "max\n");
        assert_eq!(lowest_limit("0::/a/b\n", root.path()), None);
        set("a/memory.max", "300\n");
        set("a/b/memory.high", "400\n");
        assert_eq!(lowest_limit("0::/a/b\n", root.path()), Some(300));
        set("memory/memory.limit_in_bytes", "200\n");
        assert_eq!(lowest_limit("4:memory:/docker/1\n3:cpu:/\n", root.path()), Some(200));
    }
}
