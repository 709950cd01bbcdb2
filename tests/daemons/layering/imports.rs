//! Works out which file uses which, from `use` trees and from paths written in the code.
//!
//! `mod` and `pub use` lines are not uses, and neither is importing a module or a glob: what is
//! then named through them is. A re-exported item belongs to the file that defines it.

use std::collections::{BTreeMap, BTreeSet};

use super::source::{SourceFile, is_word_character};

/// The segments of a Rust path.
type Path<'a> = Vec<&'a str>;

/// The keywords that are followed by the name of a new item.
const DEFINING: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

/// How many imports are followed for one name. This ends the search when globs import each other.
const MAX_HOPS: usize = 6;

/// One file's use of an item that another file defines.
pub struct Import<'a> {
    pub from: &'a SourceFile,
    pub to: &'a SourceFile,
    pub item: &'a str,
}

/// A file's own module, or one that is written inline in it.
struct Module<'a> {
    file: &'a SourceFile,
    defined: BTreeSet<&'a str>,
    /// What each name that a `use` brings in stands for.
    imported: BTreeMap<&'a str, Path<'a>>,
    /// The paths before each `::*`.
    globs: Vec<Path<'a>>,
    /// Every path in the code and in private `use` lines.
    used: Vec<Path<'a>>,
}

impl<'a> Module<'a> {
    fn new(file: &'a SourceFile) -> Self {
        Self {
            file,
            defined: BTreeSet::new(),
            imported: BTreeMap::new(),
            globs: Vec::new(),
            used: Vec::new(),
        }
    }
}

/// All modules, by their path from the root of the crate.
type Modules<'a> = BTreeMap<Path<'a>, Module<'a>>;

/// Every use of one file by another.
pub fn imports(files: &[SourceFile]) -> Vec<Import<'_>> {
    let modules: Modules = files.iter().flat_map(parse).collect();
    let mut imports = Vec::new();
    for (scope, module) in &modules {
        for path in &module.used {
            if let Some(Target::Item(to, item)) = resolve(&modules, scope, path, Want::Item, 0)
                && to.path != module.file.path
            {
                imports.push(Import { from: module.file, to, item });
            }
        }
    }
    imports
}

/// Every path in a file, with `use` trees written out in full.
pub fn paths_in(file: &SourceFile) -> Vec<String> {
    let mut paths = Vec::new();
    for module in parse(file).values() {
        paths.extend(module.used.iter().chain(module.imported.values()).map(|p| p.join("::")));
        paths.extend(module.globs.iter().map(|path| path.join("::") + "::*"));
    }
    paths
}

/// Reads a file's own module and those that are written inline in it.
fn parse(file: &SourceFile) -> Modules<'_> {
    let mut scope: Path = file.path.trim_end_matches(".rs").split('/').skip(1).collect();
    scope.pop_if(|last| matches!(*last, "mod" | "lib"));
    let tokens: Vec<&str> = file.tokens.iter().map(String::as_str).collect();
    let mut modules = Modules::new();
    parse_module(file, scope, &tokens, &mut modules);
    modules
}

/// Reads up to the brace that closes a module. Returns the tokens after it.
fn parse_module<'a, 't>(
    file: &'a SourceFile,
    scope: Path<'a>,
    tokens: &'t [&'a str],
    modules: &mut Modules<'a>,
) -> &'t [&'a str] {
    let mut module = Module::new(file);
    let mut depth = 0;
    let mut rest = tokens;
    loop {
        rest = match rest {
            [] | ["}", ..] if depth == 0 => break,
            [] => panic!("the braces in {} do not match", file.path),
            [brace @ ("{" | "}"), after @ ..] => {
                depth += if *brace == "{" { 1 } else { -1 };
                after
            }
            ["mod", name, "{", body @ ..] => {
                parse_module(file, [&scope[..], &[name]].concat(), body, modules)
            }
            // This is the `use<'a>` of a return type.
            ["use", "<", after @ ..] => after,
            ["pub", "use", tree @ ..] | ["pub", "(", _, ")", "use", tree @ ..] => {
                parse_use_tree(&mut module, Path::new(), tree).1
            }
            ["use", tree @ ..] => {
                let (paths, after) = parse_use_tree(&mut module, Path::new(), tree);
                module.used.extend(paths);
                after
            }
            ["const", "fn", ..] => &rest[1..],
            // These are a lifetime, a field or method, and the ends of a range.
            [".", ".", after @ ..] | ["'" | ".", _, after @ ..] => after,
            [keyword, name, after @ ..] if DEFINING.contains(keyword) => {
                if depth == 0 {
                    module.defined.insert(name);
                }
                after
            }
            [first, after @ ..] if !first.starts_with(is_word_character) => after,
            _ => parse_path(&mut module, rest),
        };
    }
    modules.insert(scope, module);
    rest.get(1..).unwrap_or_default()
}

/// Reads one path in the code. Returns the tokens after it.
fn parse_path<'a, 't>(module: &mut Module<'a>, tokens: &'t [&'a str]) -> &'t [&'a str] {
    let mut path = vec![tokens[0]];
    let mut rest = &tokens[1..];
    while let ["::", segment, after @ ..] = rest
        && segment.starts_with(is_word_character)
    {
        path.push(segment);
        rest = after;
    }
    let is_called = matches!(rest, ["(" | "!", ..]);
    let is_variable = path.len() == 1 && !is_called && !path[0].starts_with(char::is_uppercase);
    if !is_variable {
        module.used.push(path);
    }
    rest
}

/// Reads the part of a `use` tree below `path`. Returns the paths in it, and the tokens after it.
fn parse_use_tree<'a, 't>(
    module: &mut Module<'a>,
    mut path: Path<'a>,
    tokens: &'t [&'a str],
) -> (Vec<Path<'a>>, &'t [&'a str]) {
    match tokens {
        ["*", after @ ..] => {
            module.globs.push(path);
            (Vec::new(), after)
        }
        ["{", branches @ ..] => {
            let mut paths = Vec::new();
            let mut rest = branches;
            while rest[0] != "}" {
                let (branch, after) = parse_use_tree(module, path.clone(), rest);
                paths.extend(branch);
                rest = after.strip_prefix(&[","]).unwrap_or(after);
            }
            (paths, &rest[1..])
        }
        [segment, "::", below @ ..] => {
            path.push(segment);
            parse_use_tree(module, path, below)
        }
        _ => {
            if tokens[0] != "self" {
                path.push(tokens[0]);
            }
            let (name, after) = match &tokens[1..] {
                ["as", alias, after @ ..] => (*alias, after),
                after => (path[path.len() - 1], after),
            };
            module.imported.insert(name, path.clone());
            (vec![path], after)
        }
    }
}

/// What a path in this crate leads to.
enum Target<'a> {
    Module(Path<'a>),
    Item(&'a SourceFile, &'a str),
    /// Something that was imported from another crate.
    Foreign,
}

/// Which to choose when a module and a function have the same name.
#[derive(Clone, Copy, PartialEq)]
enum Want {
    Module,
    Item,
}

/// Follows `path` from the module `scope`. Returns `None` if its first name is not known there.
fn resolve<'a>(
    modules: &Modules<'a>,
    scope: &[&'a str],
    path: &[&'a str],
    want: Want,
    hops: usize,
) -> Option<Target<'a>> {
    let mut scope = scope.to_vec();
    for (index, name) in path.iter().enumerate() {
        let want = if index + 1 == path.len() { want } else { Want::Module };
        let target = match *name {
            "crate" => Target::Module(Path::new()),
            "self" => Target::Module(scope),
            "super" => Target::Module(scope.split_last()?.1.to_vec()),
            _ => match look_up(modules, &scope, name, want, hops) {
                Some(target) => target,
                None if index == 0 => return None,
                // A macro in that module must have defined it.
                None => Target::Item(modules.get(&scope)?.file, name),
            },
        };
        let Target::Module(inner) = target else { return Some(target) };
        scope = inner;
    }
    Some(Target::Module(scope))
}

/// Finds what one name means in the module `scope`.
fn look_up<'a>(
    modules: &Modules<'a>,
    scope: &[&'a str],
    name: &'a str,
    want: Want,
    hops: usize,
) -> Option<Target<'a>> {
    let module = modules.get(scope).filter(|_| hops < MAX_HOPS)?;
    let child = [scope, &[name]].concat();
    let is_child = modules.contains_key(&child);
    if is_child && want == Want::Module {
        return Some(Target::Module(child));
    }
    if module.defined.contains(name) {
        return Some(Target::Item(module.file, name));
    }
    if let Some(path) = module.imported.get(name) {
        return Some(resolve(modules, scope, path, want, hops + 1).unwrap_or(Target::Foreign));
    }
    if is_child {
        return Some(Target::Module(child));
    }
    module.globs.iter().find_map(|glob| {
        match resolve(modules, scope, glob, Want::Module, hops + 1)? {
            Target::Module(source) => look_up(modules, &source, name, want, hops + 1),
            _ => None,
        }
    })
}
