"""Lists the documented face of a crate, one name a line: face.py DOCS

It fails if a name has no documentation, or if something that users call or fill in mentions a type
that the face does not name. The face's other types are data to read, and their fields and methods
may lead on to the crates below.
"""

import sys
from collections.abc import Collection, Iterator
from pathlib import Path

from crates import Item, Workspace, tagged
from signatures import Writer
from surface import RELEASED

# The types that users call or fill in, besides the crate's own.
CALLED = {
    "adversary::Agent",
    "adversary::Coalition",
    "adversary::Custom",
    "simulator::Search",
    "simulator::Settings",
    "simulator::Simulation",
}


def members(workspace: Workspace, item: Item) -> list[Item]:
    """The documented fields, variants and methods."""
    inner = item.inner
    keys: list[int | None] = []
    if item.kind in ("struct", "variant"):
        shape, fields = tagged(inner["kind"])
        keys += fields if shape == "tuple" else fields["fields"] if fields else []
    elif item.kind in ("enum", "trait"):
        keys += inner.get("variants", inner.get("items"))
    if item.kind in ("struct", "enum"):
        for block in workspace.children(item, inner["impls"]):
            keys += [] if block.is_hidden or block.inner["trait"] else block.inner["items"]
    return [member for member in workspace.children(item, keys) if not member.is_hidden]


def with_members(workspace: Workspace, path: str, item: Item) -> Iterator[tuple[str, Item]]:
    yield path, item
    for member in members(workspace, item):
        mark = "." if member.kind == "struct_field" else "::"
        yield from with_members(workspace, f"{path}{mark}{member.name}", member)


def mentions(workspace: Workspace, item: Item) -> set[Item]:
    """The workspace's types in the signature of an item."""
    found = set()

    def note(key: int, written: str) -> str:
        found.add(workspace.resolve(item.crate, key))
        return written

    write = Writer(note)
    if item.kind == "function":
        write.generics(item.inner["generics"])
        write.signature(item.inner["sig"])
    elif item.kind == "struct_field":
        write.type(item.inner)
    elif item.kind in ("constant", "assoc_const", "static", "type_alias"):
        write.type(item.inner["type"])
    return {one for one in found if one}


def face(workspace: Workspace, crate: str, called: Collection[str]) -> tuple[list[str], list[str]]:
    """The names, and what is wrong with them."""
    shown = {
        export.path.partition("::")[2]: export.item
        for export in workspace.exports(crate)
        if not export.is_hidden
    }
    named, names = set(shown.values()), []
    problems = [f"{path} is not in the face" for path in called if path not in shown]
    for path, item in shown.items():
        if not item.raw["docs"]:
            problems.append(f"{path} has no documentation")
        if item.crate != crate and item.kind in ("struct", "enum") and path not in called:
            names.append(path)
            continue
        for name, member in with_members(workspace, path, item):
            names.append(name)
            unnamed = mentions(workspace, member) - named
            problems += [f"{name} mentions {one.name}, which the face lacks" for one in unnamed]
    return sorted(names), sorted(problems)


def main(docs: str) -> int:
    names, problems = face(Workspace(Path(docs), RELEASED), RELEASED[-1], CALLED)
    print("\n".join(names))
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
