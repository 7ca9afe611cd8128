//! What the docs say of the source: the rules of `docs/architecture.md`, and the tests that `docs/conformance.md` names.

use std::path::{Path, PathBuf};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
const CORES: [&str; 17] = [
    "time.rs",
    "wire",
    "snapshot",
    "security",
    "sip",
    "directory",
    "state",
    "media_plane_control",
    "procedure_settings.rs",
    "procedure",
    "leg",
    "pre_established",
    "call",
    "counters.rs",
    "observe",
    "client/core",
    "client/media",
];
/// Files, sockets, threads, clocks, runtimes, and the modules that have them.
const INPUT_AND_OUTPUT: [&str; 20] = [
    "std::fs",
    "std::io",
    "std::env",
    "std::process",
    "std::thread",
    "UdpSocket",
    "TcpStream",
    "Instant",
    "SystemTime",
    "clock::",
    "println!",
    "tokio",
    "actix",
    "nix::",
    "socket2",
    "redis",
    "redb",
    "crate::threads",
    "crate::transport",
    "crate::external",
];

/// Each line of code at or below `path`, with its file.
fn code_in(path: &Path) -> Vec<(PathBuf, String)> {
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|entry| code_in(&entry.unwrap().path())).collect();
    }
    let text = std::fs::read(path).unwrap();
    let text = if path.extension().is_some_and(|it| it == "rs") { str::from_utf8(&text).unwrap() } else { "" };
    text.lines().filter(|line| !line.trim_start().starts_with("//")).map(|line| (path.into(), line.into())).collect()
}

#[test]
fn the_cores_do_no_input_or_output() {
    let mut code = Vec::from_iter(CORES.iter().flat_map(|core| code_in(&Path::new(SOURCE).join(core))));
    assert!(code.len() > 10_000);
    code.retain(|(_, line)| INPUT_AND_OUTPUT.iter().any(|word| line.contains(word)));
    assert_eq!(code, []);
}

#[test]
fn a_module_imports_only_from_those_that_come_before_it() {
    let root = std::fs::read_to_string(format!("{SOURCE}/lib.rs")).unwrap();
    let modules = Vec::from_iter(root.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')));
    assert!(modules.len() > 10);
    for (place, module) in modules.iter().enumerate() {
        let folder = Path::new(SOURCE).join(module);
        let mut code = code_in(&if folder.is_dir() { folder } else { folder.with_extension("rs") });
        code.retain(|(_, line)| modules[place + 1..].iter().any(|later| line.contains(&format!("crate::{later}::"))));
        assert_eq!(code, []);
    }
}

/// Cargo.toml turns the library's test target off, so a test in the library would never run.
#[test]
fn the_library_contains_no_tests() {
    let mut code = code_in(SOURCE.as_ref());
    assert!(code.len() > 10_000);
    code.retain(|(_, line)| ["cfg(test)", "#[test]", "::test]"].iter().any(|mark| line.contains(mark)));
    assert_eq!(code, []);
}

#[test]
fn each_test_that_is_named_for_a_clause_exists() {
    let table = include_str!("../../docs/conformance.md")
        .split("\n## ")
        .find(|section| section.starts_with("Clauses"))
        .unwrap();
    let rows = table.lines().filter(|line| line.starts_with('|'));
    let mut names = Vec::from_iter(rows.flat_map(|row| row.split('`').skip(1).step_by(2)));
    assert!(names.len() > 25);
    let code = ["simulator", "system", "unit"]
        .iter()
        .flat_map(|tests| code_in(&Path::new(SOURCE).join("../tests").join(tests)));
    let functions = Vec::from_iter(code.map(|(_, line)| line).filter(|line| line.contains("fn ")));
    names.retain(|name| !functions.iter().any(|line| line.contains(&format!("fn {name}()"))));
    assert_eq!(names, [""; 0]);
}
