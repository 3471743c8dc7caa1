//! `lib.rs` and every `mod.rs` declare their modules in groups, with blank lines between. A module
//! uses only those of earlier groups, so there is no circle at any depth.

use std::collections::BTreeMap;
use std::path::Path;

use regex::Regex;

use crate::support::*;

type ModulePath = Vec<String>;

/// The text of each module, without comments and without its unit tests.
struct Sources(BTreeMap<ModulePath, String>);

impl Sources {
    fn read(root: &Path) -> Self {
        let mut sources = Self(BTreeMap::new());
        sources.add(Vec::new(), root, &root.join("lib.rs"));
        sources
    }

    fn add(&mut self, module: ModulePath, folder: &Path, file: &Path) {
        let text = std::fs::read_to_string(file).unwrap();
        let code = text.split("\nmod tests {").next().unwrap().lines();
        let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
        self.0.insert(module.clone(), code.join("\n"));
        for child in self.groups(&module).concat() {
            let inner = folder.join(&child);
            let file =
                if inner.is_dir() { inner.join("mod.rs") } else { inner.with_extension("rs") };
            self.add([module.clone(), vec![child]].concat(), &inner, &file);
        }
    }

    fn groups(&self, module: &[String]) -> Vec<Vec<String>> {
        let declared = |line: &str| {
            let name = line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?;
            Some(name.to_owned())
        };
        let paragraphs = self.0[module].split("\n\n");
        paragraphs.map(|lines| lines.lines().filter_map(declared).collect()).collect()
    }

    fn rank(&self, parent: &[String], child: &String) -> Option<usize> {
        self.groups(parent).iter().position(|group| group.contains(child))
    }

    /// Follows `pub use`, so that `super::Thing` counts as a use of the module that defines it.
    fn definition_of(&self, path: ModulePath) -> ModulePath {
        let depth = (0..=path.len()).rfind(|depth| self.0.contains_key(&path[..*depth])).unwrap();
        let module = &path[..depth];
        let Some(name) = path.get(depth) else { return path };
        for statement in self.0[module].split("\npub use ").skip(1) {
            for export in expand(statement.split(';').next().unwrap()) {
                if export.rsplit([':', ' ']).next() == Some(name) {
                    return absolute(module, &export);
                }
            }
        }
        path
    }

    fn violations(&self) -> Vec<String> {
        let mention = Regex::new(r"\buse ((?:crate|super)::[^;]+);|\b((?:crate|super)(?:::\w+)+)");
        let mention = mention.unwrap();
        let mut violations = Vec::new();
        for (module, code) in &self.0 {
            for path in
                mention.captures_iter(code).flat_map(|found| expand(found.extract::<1>().1[0]))
            {
                let used = self.definition_of(absolute(module, &path));
                let Some(depth) =
                    module.iter().zip(&used).position(|(ours, theirs)| ours != theirs)
                else {
                    continue;
                };
                let parent = &module[..depth];
                if self.rank(parent, &used[depth]) >= self.rank(parent, &module[depth]) {
                    violations.push(format!("{} uses {}", module.join("::"), used.join("::")));
                }
            }
        }
        violations
    }
}

/// Writes out each path of a tree such as `a::{b, c::{d, e}}`.
fn expand(tree: &str) -> Vec<String> {
    let mut prefixes = vec![String::new()];
    let mut paths = Vec::new();
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let name = piece.trim_end_matches(['{', '}', ',']).trim();
        let path = format!("{}{name}", prefixes.last().unwrap());
        if piece.ends_with('{') {
            prefixes.push(path);
        } else if !name.is_empty() {
            paths.push(path);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

fn absolute(module: &[String], path: &str) -> ModulePath {
    let mut resolved = module.to_vec();
    for segment in path.split(" as ").next().unwrap().split("::") {
        match segment {
            "crate" => resolved.clear(),
            "super" => drop(resolved.pop()),
            "self" => {}
            name => resolved.push(name.to_owned()),
        }
    }
    resolved
}

#[test]
fn each_module_uses_only_those_of_earlier_groups() {
    let sources = Sources::read(&repository().join("src"));
    assert!(sources.0.len() > 150);
    assert_eq!(sources.violations(), [""; 0]);
}

#[test]
fn a_use_against_the_order_is_found_however_it_is_written() {
    for (code, violations) in [
        ("use super::first::Early;", 0),
        ("use super::Early;", 0),
        ("use super::Late;", 1),
        ("use super::peer::Thing;", 1),
        ("use crate::{above, folder::{self, first, last as other}};", 2),
        ("fn call() { crate::above::run() }", 1),
    ] {
        let folder = "mod first;\n\nmod middle;\nmod peer;\n\nmod last;\n\n\
                      pub use first::Early;\npub use last::{Late, Later};";
        let modules = [
            ("", "mod folder;\n\nmod above;"),
            ("above", ""),
            ("folder", folder),
            ("folder first", ""),
            ("folder middle", code),
            ("folder peer", ""),
            ("folder last", ""),
        ];
        let sources = Sources(BTreeMap::from(modules.map(|(path, text)| {
            (path.split_whitespace().map(str::to_owned).collect(), text.to_owned())
        })));
        assert_eq!(sources.violations().len(), violations, "{code}");
    }
}
