//! Modules import one way. This reads the sources, apart from those of tests.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The top-level modules. Each may import only those of later rows.
const ORDER: &[&[&str]] = &[
    &["main"],
    &["cli"],
    &["app"],
    &["front"],
    &["net"],
    &["bulk", "credentials", "host"],
    &["command"],
    &["cache"],
    &["sink", "tier"],
    &["model"],
    &["busy"],
    &["blob", "lock", "report", "toml_file", "values"],
];

/// These reach what lies behind the cache only through it.
const CALLERS: [&str; 4] = ["bulk", "command", "front", "net"];
const BEHIND_THE_CACHE: [&str; 4] = ["sink", "tier", "localcached_store", "localcached_shm_layout"];

/// In these folders and all below them, no modules import one another in a circle.
const WITHOUT_CIRCLES: [(&str, &[&str]); 3] = [
    ("src", &["cache", "command", "front", "model", "net"]),
    ("../client-lib/src", &[""]),
    ("../client-lib/layered/src", &[""]),
];

#[test]
fn imports_run_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for (name, text) in sources(&root) {
        let wrong = wrong_imports(&name, &text);
        faults.extend(wrong.iter().map(|import| format!("{name} may not import {import}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_wrong_import_is_found_however_it_is_written() {
    for (file, text, wrong) in [
        ("tier/mod.rs", "use crate::front::Session;", "front"),
        ("tier/mod.rs", "let sinks = crate::sink::Sinks::default();", "sink"),
        ("cache/op.rs", "use crate::{tier::{Name, Step}, host};", "host"),
        ("cache/op.rs", "use super::super::bulk;", "bulk"),
        ("cache/mod.rs", "use super::app::Config;", "app"),
        ("front/mod.rs", "use crate::{cache, tier};", "tier"),
        ("front/mod.rs", "use localcached_store::Store;", "localcached_store"),
    ] {
        assert_eq!(wrong_imports(file, text), [wrong], "{text}");
    }
}

#[test]
fn modules_form_no_circles() {
    for (root, folders) in WITHOUT_CIRCLES {
        let sources = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(root));
        let mut found = in_circles(&sources);
        found.retain(|module| folders.iter().any(|folder| module.starts_with(folder)));
        assert!(found.is_empty(), "these modules of {root} import one another: {found:?}");
    }
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let files = |mod_rs: &str, c: &str| {
        [
            ("y.rs", ""),
            ("x/mod.rs", mod_rs),
            ("x/a.rs", "use super::b::B;"),
            ("x/b/mod.rs", ""),
            ("x/b/c.rs", c),
        ]
        .map(|(name, text)| (name.to_owned(), text.to_owned()))
    };
    assert!(in_circles(&files("pub use self::a::A;", "use crate::y::a;")).is_empty());
    for import in
        ["use super::super::a::A;", "use crate::{y::{Y, Z,}, x::{a}};", "crate::x::a::run()"]
    {
        assert_eq!(in_circles(&files("", import)), ["x::a", "x::b"], "{import}");
    }
    // By way of an item that the parent defines or exports.
    assert_eq!(
        in_circles(&files("pub use self::a::A;", "use crate::x::A;")),
        ["x", "x::a", "x::b"]
    );
}

/// The modules that lie on a circle. An import counts between the two branches of the module tree where the
/// importer and the imported part ways, and a module depends on its children.
fn in_circles(sources: &[(String, String)]) -> Vec<String> {
    let module_of = |file: &str| -> Vec<String> {
        let parts = file.trim_end_matches(".rs").split('/');
        parts.filter(|part| !["mod", "lib", "main"].contains(part)).map(String::from).collect()
    };
    let modules: BTreeSet<_> = sources.iter().map(|(file, _)| module_of(file)).collect();
    let mut edges: BTreeMap<Vec<String>, BTreeSet<Vec<String>>> = BTreeMap::new();
    for (file, text) in sources {
        let from = module_of(file);
        if let Some((_, parent)) = from.split_last() {
            edges.entry(parent.to_vec()).or_default().insert(from.clone());
        }
        for mut to in imported_paths(&from, text) {
            while !to.is_empty() && !modules.contains(&to) {
                to.pop();
            }
            let shared = from.iter().zip(&to).take_while(|(one, other)| one == other).count();
            if shared < from.len() {
                to.truncate(shared + 1);
                edges.entry(from[..=shared].to_vec()).or_default().insert(to);
            }
        }
    }
    let reaches_itself = |start: &Vec<String>| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(module) = next.pop() {
            next.extend(edges.get(module).into_iter().flatten().filter(|it| seen.insert(*it)));
        }
        seen.contains(start)
    };
    edges.keys().filter(|module| reaches_itself(module)).map(|module| module.join("::")).collect()
}

/// Each path in the code of `module` that starts with `crate` or `super`, from the crate's root.
fn imported_paths(module: &[String], code: &str) -> Vec<Vec<String>> {
    let is_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut paths = Vec::new();
    for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        if code[..at].ends_with(|it| is_name(it) || it == ':') || code[..at].ends_with("(in ") {
            continue;
        }
        // The path so far, and its length at each open brace.
        let (mut path, mut braces, mut rest) = (module.to_vec(), Vec::new(), &code[at..]);
        loop {
            let (name, after) = rest.split_at(rest.find(|it| !is_name(it)).unwrap_or(rest.len()));
            match name {
                "crate" => path.clear(),
                "super" => _ = path.pop(),
                "self" | "" => {}
                _ => path.push(name.to_owned()),
            }
            if let Some(after) = after.strip_prefix("::") {
                rest = after;
            } else if name.is_empty() && after.starts_with('{') {
                braces.push(path.len());
                rest = after[1..].trim_start();
            } else {
                paths.push(path.clone());
                rest = after;
                // Goes on with the next item of the innermost list that has one.
                while let Some(&len) = braces.last() {
                    let end = rest.find([',', '}']).unwrap();
                    let is_comma = rest[end..].starts_with(',');
                    rest = rest[end + 1..].trim_start();
                    path.truncate(len);
                    if !is_comma {
                        braces.pop();
                    } else if !rest.starts_with('}') {
                        break;
                    }
                }
                if braces.is_empty() {
                    break;
                }
            }
        }
    }
    paths
}

fn wrong_imports(file: &str, text: &str) -> Vec<String> {
    let row_of = |module: &str| ORDER.iter().position(|row| row.contains(&module));
    let module = file.split(['/', '.']).next().unwrap();
    let row = row_of(module).unwrap_or_else(|| panic!("give {module} a place in ORDER"));
    let is_wrong = |import: &&str| {
        *import != module && row_of(import).is_some_and(|its| its <= row)
            || CALLERS.contains(&module) && BEHIND_THE_CACHE.contains(import)
    };

    let path: Vec<_> = file.split('/').filter(|part| *part != "mod.rs").map(String::from).collect();
    let ours = imported_paths(&path, text).into_iter().filter_map(|path| path.into_iter().next());
    let names = text.split(|it: char| !it.is_alphanumeric() && it != '_');
    let crates = names.filter(|name| name.starts_with("localcached_")).map(String::from);
    ours.chain(crates).filter(|import| is_wrong(&import.as_str())).collect()
}

/// The name of each file under `root`, and its code without comments and tests.
fn sources(root: &Path) -> Vec<(String, String)> {
    let (mut folders, mut sources) = (vec![root.to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.file_stem().is_some_and(|name| name == "tests" || name == "testing") {
                continue;
            } else if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                let lines = text.lines().take_while(|line| *line != "mod tests {");
                let code: Vec<_> = lines.filter(|it| !it.trim_start().starts_with("//")).collect();
                let name = path.strip_prefix(root).unwrap().to_str().unwrap();
                sources.push((name.to_owned(), code.join("\n")));
            }
        }
    }
    sources
}
