//! What can be asked of imports. Each function returns its complaints.

use std::collections::BTreeSet;

use crate::imports::{Graph, Import, circles};

impl Import {
    fn name(&self) -> String {
        self.item.clone().unwrap_or_else(|| self.from[self.from.len() - 1].clone())
    }
}

/// Among a crate's top-level modules. Taking a name through a module's re-export imports that
/// module too. The crate's root only names them, and is none of them.
fn top_level(imports: &BTreeSet<Import>, name: &str) -> Graph {
    let top = |path: &[String]| path.get(1).filter(|_| path[0] == name).cloned();
    let mut graph = Graph::new();
    for import in imports {
        let Some(by) = top(&import.by) else { continue };
        let row = graph.entry(by.clone()).or_default();
        for from in import.through.iter().chain([&import.from]).filter_map(|path| top(path)) {
            if from != by {
                let file = import.by_file.file_name().unwrap().display();
                row.entry(from).or_insert_with(|| format!("{} in {file}", import.name()));
            }
        }
    }
    graph
}

pub fn module_circles(imports: &BTreeSet<Import>, name: &str) -> Vec<String> {
    circles(&top_level(imports, name))
}

/// `rows` are the lowest first, and name every top-level module that imports anything, parted by
/// spaces. A module may import only from lower rows.
pub fn out_of_order(imports: &BTreeSet<Import>, name: &str, rows: &[&str]) -> Vec<String> {
    let row_of = |module: &str| rows.iter().position(|row| row.split(' ').any(|one| one == module));
    let mut complaints = Vec::new();
    for (by, row) in top_level(imports, name) {
        let Some(height) = row_of(&by) else {
            complaints.push(format!("{by} has no layer"));
            continue;
        };
        let above = row.iter().filter(|(from, _)| row_of(from).is_none_or(|row| row >= height));
        complaints.extend(above.map(|(from, why)| format!("{by} -({why})-> {from}")));
    }
    complaints
}

/// A re-exported name counts as an import of the file that defines it. Naming a module is no
/// import yet: each item that is then taken from it is one.
pub fn file_circles(imports: &BTreeSet<Import>, name: &str) -> Vec<String> {
    let mut graph = Graph::new();
    let own = imports.iter().filter(|one| one.by[0] == name && one.item.is_some());
    for import in own.filter(|one| one.by_file != one.from_file) {
        let [by, from] =
            [&import.by_file, &import.from_file].map(|file| file.display().to_string());
        graph.entry(by).or_default().entry(from).or_insert_with(|| import.name());
    }
    circles(&graph)
}

/// What the modules under `module` take from elsewhere in the workspace, beyond what is `allowed`:
/// for each crate, its whole top-level modules and single items, by name and parted by spaces.
pub fn forbidden(
    imports: &BTreeSet<Import>,
    module: &[&str],
    allowed: &[(&str, &str)],
) -> Vec<String> {
    let is_inside = |path: &[String]| path.get(..module.len()).is_some_and(|start| start == module);
    let is_allowed = |import: &Import| {
        let lists = allowed.iter().filter(|(name, _)| import.from[0] == *name);
        let mut names = lists.flat_map(|(_, names)| names.split_whitespace());
        names.any(|name| import.from.get(1).into_iter().chain(&import.item).any(|one| one == name))
    };
    let own: Vec<_> = imports.iter().filter(|one| is_inside(&one.by)).collect();
    assert!(!own.is_empty(), "there is no module {module:?}");
    let taken = own.into_iter().filter(|one| one.item.is_some() && !is_inside(&one.from));
    let words = taken.filter(|one| !is_allowed(one)).map(|one| {
        format!("{} uses {}::{}", one.by_file.display(), one.from.join("::"), one.name())
    });
    BTreeSet::from_iter(words).into_iter().collect()
}
