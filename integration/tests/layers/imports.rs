//! Follows each path to the module that defines its item, through any number of re-exports.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;

use crate::sources::{Modules, Segments};

/// The look-ups that are under way. One may lead back to itself, as in `use run::run`.
type Open<'a> = &'a [(&'a [String], &'a str)];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub by: Segments,
    pub by_file: PathBuf,
    /// The module that defines it.
    pub from: Segments,
    pub from_file: PathBuf,
    /// `None` if it is that module itself.
    pub item: Option<String>,
    /// The modules whose re-exports it came through.
    pub through: Vec<Segments>,
}

struct Found {
    module: Segments,
    item: Option<String>,
    through: Vec<Segments>,
}

impl Found {
    fn module(module: Segments) -> Self {
        Self { module, item: None, through: Vec::new() }
    }
}

/// All imports among these modules. A re-export is an import like any other.
pub fn imports(modules: &Modules) -> BTreeSet<Import> {
    let mut all = BTreeSet::new();
    for (by, module) in modules {
        let used = module.bound.iter().map(|(_, path)| path).chain(&module.globs);
        // A function that shares an imported module's name counts only where the code names it.
        let used = used.flat_map(|path| modules_first(resolve(modules, by, path, &[])));
        // In code, a bare name that is also a module's is a variable.
        let mentioned = BTreeSet::from_iter(&module.mentioned).into_iter().flat_map(|path| {
            resolve(modules, by, path, &[]).into_iter().filter(|found| found.item.is_some())
        });
        for Found { module: from, item, mut through } in used.chain(mentioned) {
            through.retain(|one| one != by);
            let (by_file, from_file) = (module.file.clone(), modules[&from].file.clone());
            all.insert(Import { by: by.clone(), by_file, from, from_file, item, through });
        }
    }
    all
}

/// Nothing for a local name or another's crate. A module and a function may share a name.
fn resolve(modules: &Modules, within: &[String], path: &[String], open: Open) -> Vec<Found> {
    let Some((first, rest)) = path.split_first() else { return Vec::new() };
    let mut found = match first.as_str() {
        "crate" => vec![Found::module(within[..1].to_vec())],
        "self" => vec![Found::module(within.to_vec())],
        _ if modules.contains_key(&path[..1]) => vec![Found::module(path[..1].to_vec())],
        _ => look_up(modules, within, first, open),
    };
    for name in rest {
        let step = |outer: Found| {
            if outer.item.is_some() {
                return vec![outer];
            }
            let mut inner = look_up(modules, &outer.module, name, open);
            if inner.is_empty() {
                // A macro made it there.
                inner.push(Found { item: Some(name.clone()), ..Found::module(outer.module) });
            }
            inner.iter_mut().for_each(|one| one.through.extend(outer.through.clone()));
            inner
        };
        // A path that goes on means the module, if there is one.
        found = modules_first(found).into_iter().flat_map(step).collect();
    }
    found
}

/// Drops the items if there is a module among them.
fn modules_first(mut found: Vec<Found>) -> Vec<Found> {
    if found.iter().any(|one| one.item.is_none()) {
        found.retain(|one| one.item.is_none());
    }
    found
}

/// What one name means in a module.
fn look_up(modules: &Modules, within: &[String], name: &str, open: Open) -> Vec<Found> {
    if name == "super" {
        return vec![Found::module(within[..within.len() - 1].to_vec())];
    }
    let (module, child) = (&modules[within], [within, &[name.to_owned()]].concat());
    let mut found = Vec::from_iter(modules.contains_key(&child).then(|| Found::module(child)));
    if module.defined.iter().any(|one| one == name) {
        found.push(Found { item: Some(name.to_owned()), ..Found::module(within.to_vec()) });
    }
    if open.contains(&(within, name)) {
        return found;
    }
    let open = [open, &[(within, name)]].concat();
    let bound = module.bound.iter().filter(|(bound, _)| bound == name);
    let mut imported: Vec<_> =
        bound.flat_map(|(_, path)| resolve(modules, within, path, &open)).collect();
    if found.is_empty() && imported.is_empty() {
        for glob in &module.globs {
            let sources = resolve(modules, within, glob, &open);
            for source in sources.iter().filter(|source| source.item.is_none()) {
                imported.extend(look_up(modules, &source.module, name, &open));
            }
        }
    }
    imported.iter_mut().for_each(|one| one.through.push(within.to_vec()));
    found.extend(imported);
    found
}

/// Who imports whom, with one import that shows it.
pub type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// The shortest circle through each node that is on one, with the import of each step.
pub fn circles(graph: &Graph) -> Vec<String> {
    let shortest = |start: &String| {
        let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(way) = ways.pop_front() {
            for next in graph.get(way[way.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
                if next == start {
                    let mut way: Vec<_> = way.into_iter().cloned().collect();
                    let least = (0..way.len()).min_by_key(|place| &way[*place])?;
                    way.rotate_left(least);
                    return Some(way);
                }
                if seen.insert(next) {
                    ways.push_back([way.as_slice(), &[next]].concat());
                }
            }
        }
        None
    };
    let describe = |way: Vec<String>| {
        let steps = way.iter().zip(way.iter().cycle().skip(1));
        let steps = steps.map(|(by, from)| format!("{by} -({})-> ", graph[by][from]));
        steps.collect::<String>() + &way[0]
    };
    BTreeSet::from_iter(graph.keys().filter_map(shortest)).into_iter().map(describe).collect()
}
