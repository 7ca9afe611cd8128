//! No source files import each other in a circle. A name that a `mod.rs` only re-exports counts as an import from the
//! file that defines the name.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The path of a module from the root of its crate.
type Module = Vec<String>;

#[derive(Default)]
struct SourceFile {
    /// The path of each name that a `use` line brings into the file.
    imports: BTreeMap<String, Vec<String>>,
    /// The paths that the file's own code depends on.
    used_paths: Vec<Vec<String>>,
}

struct Crate(BTreeMap<Module, SourceFile>);

impl SourceFile {
    fn parse(text: &str) -> Self {
        let code = Vec::from_iter(text.lines().map(|line| line.split("//").next().unwrap())).join("\n");
        let words = Vec::from_iter(words_of(&code));
        let mut file = Self::default();
        for (start, _) in code.match_indices("use ") {
            let prefix = code[..start].rsplit('\n').next().unwrap().trim_start();
            let is_export = ["pub ", "pub(crate) ", "pub(super) "].contains(&prefix);
            if !(prefix.is_empty() || is_export) {
                continue;
            }
            for (name, path) in expand(code[start + "use ".len()..].split(';').next().unwrap()) {
                if !is_export || words.iter().filter(|word| word.split("::").any(|it| it == name)).count() > 1 {
                    file.used_paths.push(path.clone());
                }
                file.imports.insert(name, path);
            }
        }
        let is_export = |line: &&str| line.starts_with("pub use ");
        let paths = code.lines().filter(|line| !is_export(line)).flat_map(words_of).filter(|word| word.contains("::"));
        file.used_paths.extend(paths.map(|path| path.split("::").map(String::from).collect()));
        file
    }
}

/// Splits code into identifiers and paths.
fn words_of(code: &str) -> impl Iterator<Item = &str> {
    code.split(|it: char| !(it.is_alphanumeric() || "_:".contains(it)))
}

/// Returns each name of a `use` tree with the full path of the name.
fn expand(tree: &str) -> Vec<(String, Vec<String>)> {
    let Some((prefix, rest)) = tree.split_once('{') else {
        let (path, alias) = tree.split_once(" as ").unzip();
        let path = path.unwrap_or(tree).trim().trim_end_matches("::self");
        let path = Vec::from_iter(path.split("::").map(String::from));
        return vec![(alias.map_or_else(|| path.last().unwrap().clone(), |alias| alias.trim().into()), path)];
    };
    let mut depth = 0;
    let branches = rest.rsplit_once('}').unwrap().0.split(|character| {
        depth += i32::from(character == '{') - i32::from(character == '}');
        character == ',' && depth == 0
    });
    let branches = branches.map(str::trim).filter(|branch| !branch.is_empty());
    branches.flat_map(|branch| expand(&format!("{}{branch}", prefix.trim()))).collect()
}

impl Crate {
    fn read(root: &Path) -> Self {
        let mut files =
            Self(BTreeMap::from([(Vec::new(), SourceFile::parse(&std::fs::read_to_string(root).unwrap()))]));
        files.read_folder(root.parent().unwrap(), &[]);
        files
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let module = if name == "mod" { parent.to_vec() } else { [parent, &[name.into()]].concat() };
            if path.is_dir() {
                self.read_folder(&path, &module);
            } else if path.extension().is_some_and(|it| it == "rs") && !["lib", "main"].contains(&name) {
                self.0.insert(module, SourceFile::parse(&std::fs::read_to_string(&path).unwrap()));
            }
        }
    }

    /// Returns the module that defines the item at `path`. Returns `None` for a module or for another crate's item.
    fn resolve(&self, module: &[String], path: &[String], is_first_segment: bool) -> Option<Module> {
        let (first, rest) = path.split_first()?;
        let child = [module, std::slice::from_ref(first)].concat();
        match (first.as_str(), self.0.get(module)?.imports.get(first)) {
            ("", _) => None,
            ("crate", _) => self.resolve(&[], rest, false),
            ("self", _) => self.resolve(module, rest, false),
            ("super", _) => self.resolve(module.split_last()?.1, rest, false),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest, false),
            (_, Some(import)) if import[0] == *first => None,
            (_, Some(import)) => self.resolve(module, &[import, rest].concat(), true),
            (_, None) => (!is_first_segment).then(|| module.to_vec()),
        }
    }

    /// Returns the files that are part of a circle or lie between two circles, each with the files that it imports.
    fn circles(&self) -> BTreeMap<String, BTreeSet<String>> {
        let imports_of = |(module, file): (&Module, &SourceFile)| {
            let imported = file.used_paths.iter().filter_map(|path| self.resolve(module, path, true));
            (module.join("::"), imported.filter(|other| other != module).map(|other| other.join("::")).collect())
        };
        let mut graph: BTreeMap<String, BTreeSet<String>> = self.0.iter().map(imports_of).collect();
        assert!(graph.values().map(BTreeSet::len).sum::<usize>() > graph.len(), "the imports were not found");
        loop {
            let before = graph.clone();
            graph.values_mut().for_each(|imports| imports.retain(|other| before.contains_key(other)));
            graph.retain(|file, imports| !imports.is_empty() && before.values().any(|others| others.contains(file)));
            if graph == before {
                return graph;
            }
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for root in ["src/lib.rs", "perf/harness/main.rs"] {
        let circles = Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(root)).circles();
        assert!(circles.is_empty(), "below {root}: {circles:#?}");
    }
}

#[test]
fn a_circle_is_found_through_a_re_export() {
    let files = [
        ("", "mod a;\nmod b;"),
        ("a", "mod first;\npub use self::first::First;"),
        ("a::first", "use crate::b::{self, Second};\nuse crate::c::Third;"),
        ("b", "use super::c::Third;\nfn second() -> crate::a::First {}"),
        ("c", "use std::fmt;"),
        ("d", "use crate::{a::First, b::Second, c::Third};"),
    ];
    let parse = |(module, text): (&str, &str)| {
        (module.split_terminator("::").map(String::from).collect(), SourceFile::parse(text))
    };
    assert_eq!(Vec::from_iter(Crate(files.map(parse).into()).circles().into_keys()), ["a::first", "b"]);
}
