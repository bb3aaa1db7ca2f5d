//! Each rule complains of sources that break it.

use std::collections::BTreeSet;
use std::path::Path;

use crate::imports::{Import, imports};
use crate::rules::{file_circles, forbidden, module_circles, out_of_order};
use crate::sources::{Modules, read_crate};

/// Of a crate `toy` with these files.
fn toy(files: &[(&str, &str)]) -> BTreeSet<Import> {
    let read = |path: &Path| Some(files.iter().find(|(name, _)| path == Path::new(name))?.1.into());
    let mut modules = Modules::new();
    read_crate("toy", Path::new(""), &read, &mut modules);
    imports(&modules)
}

/// `high` uses `low`, which also has this text.
fn two_layers(low: &str) -> BTreeSet<Import> {
    toy(&[
        ("lib.rs", "mod high; mod low; pub use high::Top as Exported;"),
        ("high/mod.rs", "mod inner; pub use inner::Top; pub use crate::low::Bottom;"),
        ("high/inner.rs", "pub struct Top(super::Bottom);"),
        ("low.rs", &format!("pub struct Bottom; {low}")),
    ])
}

const ROWS: &[&str] = &["low", "high"];

#[test]
fn an_import_from_above_is_seen_however_it_is_written() {
    for low in [
        "use crate::high::Top;",
        "pub use crate::high::Top;",
        "use crate::{high::{self as other}};",
        "use super::high::*;",
        "use crate::Exported;",
        "use crate::high::Bottom as Own;",
        "use super::*; fn make(_: Exported) {}",
        "fn make() { use crate::high::Top; }",
        "fn make() { self::super::high::Top::new(); }",
        "fn make() { vec![(1, crate::high::Top::new())]; }",
        "type Many = Vec<crate::high::Top>;",
        "mod deep { impl Trait for super::super::Exported {} }",
        "#[cfg(not(test))] use crate::high::Top;",
    ] {
        let imports = two_layers(low);
        assert_eq!(out_of_order(&imports, "toy", ROWS).len(), 1, "{low}");
        assert_eq!(module_circles(&imports, "toy").len(), 1, "{low}");
    }
}

#[test]
fn comments_strings_variables_and_tests_import_nothing() {
    for low in [
        "/// See [`crate::high::Top`].\nconst TEXT: &str = \"crate::high::Top\";",
        "use super::*; pub(super) fn make(high: u8) -> u8 { high }",
        "#[cfg(test)] mod tests { use crate::high::Top; }",
    ] {
        let imports = two_layers(low);
        assert_eq!(out_of_order(&imports, "toy", ROWS), [""; 0], "{low}");
        assert_eq!(module_circles(&imports, "toy"), [""; 0], "{low}");
    }
}

#[test]
fn modules_of_one_row_and_those_of_none_are_out_of_order() {
    let imports = two_layers("");
    let sideways = out_of_order(&imports, "toy", &["low high"]);
    assert_eq!(sideways, ["high -(Bottom in mod.rs)-> low"]);
    assert_eq!(out_of_order(&imports, "toy", &["low"]), ["high has no layer"]);
}

#[test]
fn a_re_export_neither_hides_nor_makes_a_circle_of_files() {
    let circles = |first: &str| {
        let imports = toy(&[
            ("lib.rs", "mod pair; pub use pair::{First, Second};"),
            ("pair/mod.rs", "mod a; mod b; pub use a::First; pub use b::*; struct Own;"),
            ("pair/a.rs", first),
            ("pair/b.rs", "pub struct Second(super::First);"),
        ]);
        file_circles(&imports, "toy")
    };
    assert_eq!(circles("pub struct First;"), [""; 0]);
    assert_eq!(
        circles("pub struct First(crate::Second);"),
        ["pair/a.rs -(Second)-> pair/b.rs -(First)-> pair/a.rs"]
    );
    assert_eq!(
        circles("pub struct First(super::Own);"),
        ["pair/a.rs -(Own)-> pair/mod.rs -(First)-> pair/a.rs"]
    );
}

#[test]
fn a_module_is_told_from_a_function_of_its_name() {
    let circles = |body: &str| {
        let imports = toy(&[
            ("lib.rs", "mod ask; mod user; fn ask() { user::act() }"),
            ("ask.rs", "pub fn next() {}"),
            ("user.rs", &format!("use super::ask; pub fn act() {{ {body} }}")),
        ]);
        file_circles(&imports, "toy")
    };
    assert_eq!(circles("ask::next()"), [""; 0]);
    assert_eq!(circles("ask()"), ["lib.rs -(act)-> user.rs -(ask)-> lib.rs"]);
}

#[test]
fn a_forbidden_item_is_named_where_it_is_defined() {
    let imports = two_layers("use crate::Exported;");
    let refused = |allowed| forbidden(&imports, &["toy", "low"], &[allowed]);
    for allowed in [("toy", "Bottom"), ("other", "high Top")] {
        assert_eq!(refused(allowed), ["low.rs uses toy::high::inner::Top"]);
    }
    for allowed in [("toy", "high"), ("toy", "Bottom Top")] {
        assert_eq!(refused(allowed), [""; 0]);
    }
}
