//! Tests of `src/server/host_limits.rs`.

use std::fs;

use callout::internals::server::host_limits::limit_of_cgroups;

#[test]
fn the_lowest_limit_above_a_cgroup_counts() {
    let mount = tempfile::tempdir().unwrap();
    for (file, limit) in [
        ("system.slice/callout.service/memory.max", "max\n"),
        ("system.slice/memory.max", "700\n"),
        ("system.slice/memory.high", "600\n"),
        ("user.slice/memory.max", "5\n"),
        ("memory/memory.limit_in_bytes", "800\n"),
    ] {
        let file = mount.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, limit)).unwrap();
    }
    let limit = |cgroups| limit_of_cgroups(cgroups, mount.path());
    assert_eq!(limit("0::/system.slice/callout.service\n"), Some(600));
    assert_eq!(limit("5:cpu:/user.slice\n4:memory:/docker/not-mounted-here\n"), Some(800));
    assert_eq!(limit("0::/\n"), None);
}
