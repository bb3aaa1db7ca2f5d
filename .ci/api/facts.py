"""What the public items of a workspace promise, one fact a line.

A compatible change only adds lines. So whatever users can name exhaustively is one line: the
variants of an enum, the fields of an all-public struct, the required items of a trait.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from functools import partial

from crates import TYPES, Export, Item, Workspace, tagged
from signatures import Writer

# The compiler derives these, and no stable code can name them.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}
STANDARD_CRATES = {"alloc", "core", "std"}


class Facts:
    """The facts about one released crate."""

    def __init__(self, workspace: Workspace, crate: str, paths: Container[str] | None) -> None:
        """Of the public paths only `paths` count, if given. So a type keeps its released name in
        every signature, wherever it moves and whatever other names it gains."""
        self.workspace, self.crate = workspace, crate
        self.names: dict[Item, str] = {}
        self.exports: list[Export] = []
        for lower in workspace.released:
            exports = [it for it in workspace.exports(lower) if paths is None or it.path in paths]
            for export in sorted(exports, key=lambda it: (len(it.path), it.path)):
                self.names.setdefault(export.item, export.path)
            if lower == crate:
                self.exports = exports
        self.implementations: dict[Item | None, list[Item]] = defaultdict(list)
        for block in (item for item in workspace.items.values() if item.kind == "impl"):
            if not (block.is_internal or block.inner["is_negative"] or block.inner["blanket_impl"]):
                self.implementations[self.owner(block)].append(block)

    def owner(self, block: Item) -> Item | None:
        """The first named item that an `impl` mentions: in its type, or else in its trait."""
        mentioned = []

        def note(key: int, written: str) -> str:
            mentioned.append(self.workspace.resolve(block.crate, key))
            return written

        Writer(note).type(block.inner["for"])
        if block.inner["trait"]:
            Writer(note).path(block.inner["trait"])
        return next((item for item in mentioned if item in self.names), None)

    def name(self, crate: str, key: int, written: str) -> str:
        item = self.workspace.resolve(crate, key)
        if item:
            return self.names.get(item, f"_::{item.name}").removeprefix(f"{self.crate}::")
        home, *rest = self.workspace.place(crate, key)[1:] or written.split("::")
        return "::".join(rest[-1:] if home in STANDARD_CRATES else [home, *rest[-1:]])

    def writer(self, item: Item) -> Writer:
        return Writer(partial(self.name, item.crate))

    def all(self) -> set[str]:
        return {fact for export in self.exports for fact in self.of_export(export)}

    def of_export(self, export: Export) -> Iterator[str]:
        """Without the crate's name, which would begin every line."""
        item, path = export.item, export.path.partition("::")[2]
        if item.kind == "module" and self.workspace.is_released(item):
            yield f"{path}: is {item.crate}"
        elif item.kind in TYPES and self.names[item] != export.path:
            yield f"{path}: is {self.name(item.crate, item.key, item.name)}"
        else:
            yield from self.of(path, item)

    def of(self, path: str, item: Item) -> Iterator[str]:
        kind, inner, write = item.kind, item.inner, self.writer(item)
        if kind == "function":
            words = "".join(
                f"{one} " for one in ("async", "unsafe") if inner["header"][f"is_{one}"]
            )
            generics = write.generics(inner["generics"])
            yield f"{path}: {words}fn{generics}{write.signature(inner['sig'])}"
            if inner["header"]["is_const"]:
                yield f"{path}: can be called in a constant"
        elif kind in ("constant", "assoc_const", "static", "type_alias", "assoc_type"):
            written = write.type(inner["type"]) if inner["type"] else write.bounds(inner["bounds"])
            yield f"{path}: {kind} {written}"
        elif kind in ("struct", "enum"):
            yield f"{path}: {kind}{write.generics(inner['generics'])}"
            yield from (self.fields if kind == "struct" else self.variants)(path, item)
            yield from self.implemented(path, item)
        elif kind == "trait":
            yield from self.trait(path, item)
            yield from self.implemented(path, item)
        elif kind == "use":
            yield f"{path}: is {write.name(inner['id'], inner['source'])}"
        else:
            yield f"{path}: {kind}"

    def fields(self, path: str, item: Item) -> Iterator[str]:
        """Those of a struct or a variant."""
        shape, inner = tagged(item.inner["kind"])
        keys = inner if shape == "tuple" else inner["fields"] if inner else []
        fields = self.workspace.children(item, keys)
        for field in fields:
            yield f"{path}.{field.name}: {self.writer(field).type(field.inner)}"
        is_stripped = isinstance(inner, dict) and inner["has_stripped_fields"]
        if len(fields) == len(keys) and not (is_stripped or item.is_open):
            names = ", ".join(sorted(field.name for field in fields))
            yield f"{path}: {shape} with exactly the fields {{{names}}}"

    def variants(self, path: str, item: Item) -> Iterator[str]:
        variants = self.workspace.children(item, item.inner["variants"])
        number = -1
        for variant in variants:
            stated = variant.inner["discriminant"]
            number = int(stated["value"]) if stated else number + 1
            yield f"{path}::{variant.name}: variant {number}"
            yield from self.fields(f"{path}::{variant.name}", variant)
        if len(variants) == len(item.inner["variants"]) and not item.is_open:
            names = ", ".join(variant.name for variant in variants)
            yield f"{path}: exactly the variants {{{names}}}"

    def trait(self, path: str, trait: Item) -> Iterator[str]:
        def is_required(item: Item) -> bool:
            default = {"function": "has_body", "assoc_const": "value"}.get(item.kind, "type")
            return not item.inner[default]

        inner, write = trait.inner, self.writer(trait)
        every = (self.workspace.items[trait.crate, key] for key in inner["items"])
        required = ", ".join(sorted(item.name for item in every if is_required(item)))
        head = f"{'unsafe ' * inner['is_unsafe']}trait{write.generics(inner['generics'])}"
        yield f"{path}: {head} [{write.bounds(inner['bounds'])}] requires exactly {{{required}}}"
        if inner["is_dyn_compatible"]:
            yield f"{path}: can be a trait object"
        for item in self.workspace.children(trait, inner["items"]):
            yield from self.of(f"{path}::{item.name}", item)

    def implemented(self, path: str, owner: Item) -> Iterator[str]:
        for block in self.implementations[owner]:
            inner, write = block.inner, self.writer(block)
            items = self.workspace.children(block, inner["items"])
            generics, target = write.generics(inner["generics"]), write.type(inner["for"])
            if not inner["trait"]:
                prefix = f"{path}{generics}{target.removeprefix(path)}"
                for item in items:
                    yield from self.of(f"{prefix}::{item.name}", item)
                continue
            trait = write.path(inner["trait"])
            kinds = (item for item in items if item.kind == "assoc_type")
            types = "".join(f"; {it.name} = {write.type(it.inner['type'])}" for it in kinds)
            # Nobody can have relied on an `impl` of a trait, or for a type, that has no name.
            if trait in UNSTABLE_TRAITS or trait.startswith("_::") or target.startswith("_::"):
                continue
            is_plain = target == path and not (generics or types or "<" in trait)
            rest = "" if is_plain else f" for {target}{types}"
            yield f"{path}: impl{generics} {trait}{rest}"
