//! Reads a crate's modules: the names that each one binds, and the paths that it mentions.
//! What is under `#[cfg(test)]` is left out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, UseTree};

/// A path as it is written or, if it begins with a crate's name, an absolute one.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// Its own items, but for modules.
    pub defined: Vec<String>,
    /// Each name that a `use` binds, whether `pub` or not, and its path.
    pub bound: Vec<(String, Segments)>,
    /// The paths before a `*`.
    pub globs: Vec<Segments>,
    /// The paths in its code, in macros too.
    pub mentioned: Vec<Segments>,
}

/// By absolute path.
pub type Modules = BTreeMap<Segments, Module>;
type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// `folder` holds the crate's `lib.rs`.
pub fn read_crate(name: &str, folder: &Path, read: Read, modules: &mut Modules) {
    let (path, file) = (vec![name.to_owned()], folder.join("lib.rs"));
    let items = parse(&file, read).unwrap_or_else(|| panic!("there is no {}", file.display()));
    read_module(path, file, folder, &items, read, modules);
}

fn parse(file: &Path, read: Read) -> Option<Vec<Item>> {
    let parsed = syn::parse_file(&read(file)?);
    Some(parsed.unwrap_or_else(|error| panic!("{}: {error}", file.display())).items)
}

/// `folder` holds the files of its own modules.
fn read_module(
    path: Segments,
    file: PathBuf,
    folder: &Path,
    items: &[Item],
    read: Read,
    modules: &mut Modules,
) {
    let mut module = Module { file, ..Module::default() };
    for item in items.iter().filter(|item| !is_for_tests(item)) {
        let Item::Mod(ItemMod { ident, content, .. }) = item else {
            module.defined.extend(name_of(item));
            module.visit_item(item);
            continue;
        };
        let folder = folder.join(ident.to_string());
        let (file, items) = match content {
            Some((_, items)) => (module.file.clone(), items.clone()),
            None => [folder.with_extension("rs"), folder.join("mod.rs")]
                .into_iter()
                .find_map(|file| parse(&file, read).map(|items| (file, items)))
                .unwrap_or_else(|| panic!("no file for the module {}", folder.display())),
        };
        let path = [path.as_slice(), &[ident.to_string()]].concat();
        read_module(path, file, &folder, &items, read, modules);
    }
    modules.insert(path, module);
}

fn is_for_tests(item: &Item) -> bool {
    let attributes: &[Attribute] = match item {
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    };
    attributes.iter().filter_map(|one| one.meta.require_list().ok()).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}

fn name_of(item: &Item) -> Option<String> {
    let ident = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return None,
    };
    Some(ident.to_string())
}

impl Module {
    fn bind(&mut self, before: &[String], tree: &UseTree) {
        let with = |ident: &syn::Ident| match ident == "self" && !before.is_empty() {
            true => before.to_vec(),
            false => [before, &[ident.to_string()]].concat(),
        };
        match tree {
            UseTree::Path(path) => self.bind(&with(&path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.bind(before, tree)),
            UseTree::Glob(_) => self.globs.push(before.to_vec()),
            UseTree::Rename(one) => self.bound.push((one.rename.to_string(), with(&one.ident))),
            UseTree::Name(one) => {
                let path = with(&one.ident);
                self.bound.push((path[path.len() - 1].clone(), path));
            }
        }
    }
}

impl Visit<'_> for Module {
    /// One inside a function counts as if it stood at the top of the module.
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.bind(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentioned.push(path.segments.iter().map(|one| one.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    /// The input of a macro or an attribute has no grammar, so every run of `a::b` counts.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let mut before = String::new();
        let mut path = Segments::new();
        for token in tokens.clone() {
            match &token {
                TokenTree::Punct(mark) => {
                    before.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(ident) if before == "::" => path.push(ident.to_string()),
                TokenTree::Ident(ident) if before != "." => {
                    self.mentioned.push(std::mem::replace(&mut path, vec![ident.to_string()]));
                }
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
                _ => {}
            }
            before.clear();
        }
        self.mentioned.push(path);
    }
}
