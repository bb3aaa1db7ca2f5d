"""The crates of a workspace as rustdoc's JSON shows them, with re-exports followed between them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Json = Any

INTERNAL_FEATURE = re.compile(r'name: "feature", value: Some\("[^"]*internal')
# The kinds of item that a signature can name.
TYPES = {"enum", "struct", "trait", "type_alias"}


def tagged(value: Json) -> tuple[str, Json]:
    """The variant of one of rustdoc's enums, and its content."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


@dataclass(frozen=True)
class Item:
    """Equal only to itself, by whichever path it was reached."""

    crate: str
    key: int
    raw: Json = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        return str(self.raw["name"])

    @property
    def kind(self) -> str:
        return tagged(self.raw["inner"])[0]

    @property
    def inner(self) -> Json:
        return tagged(self.raw["inner"])[1]

    @property
    def attributes(self) -> list[str]:
        return [str(inner or kind) for kind, inner in map(tagged, self.raw["attrs"])]

    @property
    def is_open(self) -> bool:
        return "non_exhaustive" in self.attributes

    @property
    def is_hidden(self) -> bool:
        return "#[doc(hidden)]" in self.attributes

    @property
    def is_internal(self) -> bool:
        """Whether it is public only for our other crates."""
        is_module = self.kind == "module" and self.name == "internal"
        return is_module or any(map(INTERNAL_FEATURE.search, self.attributes))


@dataclass(frozen=True)
class Export:
    path: str
    item: Item
    # Whether some step of the path is `#[doc(hidden)]`.
    is_hidden: bool


class Workspace:
    def __init__(self, folder: Path, released: list[str]) -> None:
        """`released` are the crates that users name, lowest first. Any other is an inner crate."""
        self.released = released
        self.documents = {one.stem: json.loads(one.read_text()) for one in folder.glob("*.json")}
        self.items = {
            (crate, raw["id"]): Item(crate, raw["id"], raw)
            for crate, document in self.documents.items()
            for raw in document["index"].values()
            if raw["crate_id"] == 0
        }
        # Ids differ between documents. The place of a definition does not.
        self.definitions = {
            self.place(*key): item for key, item in self.items.items() if self.place(*key)
        }

    def place(self, crate: str, key: int) -> tuple[str, ...]:
        """The kind of an item, then the path at which it is defined."""
        summary = self.documents[crate]["paths"].get(str(key))
        return (summary["kind"], *summary["path"]) if summary else ()

    def resolve(self, crate: str, key: int) -> Item | None:
        """What an id in the document of `crate` means, if the workspace defines it."""
        return self.items.get((crate, key)) or self.definitions.get(self.place(crate, key))

    def children(self, parent: Item, keys: list[int | None]) -> list[Item]:
        found = (self.items[parent.crate, key] for key in keys if key is not None)
        return [item for item in found if not item.is_internal]

    def exports(self, crate: str) -> list[Export]:
        root = self.items[crate, self.documents[crate]["root"]]
        return list(self.walk(Export(crate, root, False), {root}))

    def walk(self, module: Export, above: set[Item]) -> Iterator[Export]:
        for member in self.members(module.item, set()):
            item, is_hidden = member.item, module.is_hidden or member.is_hidden
            export = Export(f"{module.path}::{member.path}", item, is_hidden)
            yield export
            if item.kind == "module" and item not in above and not self.is_released(item):
                yield from self.walk(export, above | {item})

    def is_released(self, module: Item) -> bool:
        return bool(module.inner["is_crate"]) and module.crate in self.released

    def members(self, module: Item, globbed: set[Item]) -> list[Export]:
        """Each by its name in the module. A `use` of another project's item stands for itself."""
        named, globs = [], []
        for item in self.children(module, module.inner["items"]):
            if item.kind != "use":
                named.append(Export(item.name, item, item.is_hidden))
                continue
            use = item.inner
            target = self.resolve(item.crate, use["id"]) or item
            is_hidden = item.is_hidden or target.is_hidden
            if not (use["is_glob"] and target.kind == "module"):
                if not target.is_internal and use["name"] != "internal":
                    named.append(Export(use["name"], target, is_hidden))
            elif target not in globbed:
                inside = self.members(target, globbed | {module})
                globs += [Export(it.path, it.item, it.is_hidden or item.is_hidden) for it in inside]

        def slot(member: Export) -> tuple[str, bool]:
            return member.path, member.item.kind in TYPES | {"module"}

        taken = set(map(slot, named))
        return named + [member for member in globs if slot(member) not in taken]
