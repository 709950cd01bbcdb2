//! Finds import circles among the files and sub-folders of each folder.
//!
//! A sub-folder counts as one whole: it uses whatever any of its files uses.

use std::collections::{BTreeMap, BTreeSet};

use super::imports::imports;
use super::source::SourceFile;

/// For each file or sub-folder, the others in its folder that it uses, with the items it names.
type Graph = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

/// Describes each use that lies on a circle.
pub fn find(files: &[SourceFile]) -> Vec<String> {
    let mut graph = Graph::new();
    for import in imports(files) {
        let from = branch_towards(&import.from.path, &import.to.path);
        let to = branch_towards(&import.to.path, &import.from.path);
        graph.entry(from).or_default().entry(to).or_default().insert(import.item.into());
    }
    let mut offenders = Vec::new();
    for (from, uses) in &graph {
        for (to, items) in uses.iter().filter(|(to, _)| reaches(&graph, to, from)) {
            let items: Vec<&str> = items.iter().map(String::as_str).collect();
            offenders.push(format!("{from} uses {to} ({})", items.join(", ")));
        }
    }
    offenders
}

/// In the deepest folder that holds both paths, the file or sub-folder that leads to `path`.
fn branch_towards(path: &str, other: &str) -> String {
    let shared = path.split('/').zip(other.split('/')).take_while(|(a, b)| a == b).count();
    path.split('/').take(shared + 1).collect::<Vec<_>>().join("/")
}

fn reaches(graph: &Graph, start: &str, goal: &str) -> bool {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(node) = pending.pop() {
        if seen.insert(node)
            && let Some(uses) = graph.get(node)
        {
            pending.extend(uses.keys().map(String::as_str));
        }
    }
    seen.contains(goal)
}

/// The circles in a small crate, in which `a.rs` uses `b/inner.rs` and that has the given code.
fn circles_with(inner: &str) -> Vec<String> {
    find(&[
        SourceFile::new("src/lib.rs", "mod a; mod b; mod c; pub use {a::A, b::B, c::C};"),
        SourceFile::new("src/a.rs", "use crate::B; pub struct A(B);"),
        SourceFile::new("src/b/mod.rs", "mod inner; pub use inner::*;"),
        SourceFile::new("src/b/inner.rs", &format!("pub struct B; {inner}")),
        SourceFile::new("src/c.rs", "pub struct C;"),
    ])
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    for code in [
        "use crate::{c::C, a::{self, A as Renamed}};",
        "fn f(_: super::super::A) {}",
        "use crate::a; fn f(_: a::A) {}",
        "use crate::*; fn f(_: A) {}",
        "mod tests { use super::super::super::a::A; }",
        "fn f<'a>(_: &'a str) { ('\"', crate::A::new(), '\"'); }",
    ] {
        let expected = ["src/a.rs uses src/b (B)", "src/b uses src/a.rs (A)"];
        assert_eq!(circles_with(code), expected, "with {code}");
    }
}

#[test]
fn re_exports_comments_and_strings_make_no_circle() {
    for code in [
        "use crate::C;",
        "use crate::*; fn f(a: C) {}",
        "pub(super) use crate::A;",
        "// crate::A",
        r##"const TEXT: [&str; 2] = ["\" crate::A", r#"" crate::A"#];"##,
    ] {
        assert_eq!(circles_with(code), [""; 0], "with {code}");
    }
}
