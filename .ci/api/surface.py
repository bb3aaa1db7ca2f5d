"""Lists what a crate's public API promises, one fact a line, from rustdoc's JSON.

    surface.py list CRATE.json             prints the facts
    surface.py check CRATE.json FACTS.txt  fails unless every fact in the file still holds

A compatible change only adds lines. So whatever users can name exhaustively is one line: the
variants of an enum, the fields of an all-public struct, the required items of a trait.
"""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Json = Any

# The compiler derives these, and no stable code can name them.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}
STANDARD_CRATES = {"alloc", "core", "std"}


def tagged(value: Json) -> tuple[str, Json]:
    """The variant of one of rustdoc's enums, and its content."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def angled(parts: Iterable[str]) -> str:
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


def is_open(item: Json) -> bool:
    return "non_exhaustive" in item["attrs"]


class Crate:
    def __init__(self, document: Json) -> None:
        self.document = document
        root = self.item(document["root"])
        self.exports = list(self.walk(root, root["name"]))
        # Private modules may be renamed, so an item goes by its shortest public path.
        longest_first = sorted(self.exports, key=lambda one: (len(one[0]), one[0]), reverse=True)
        self.names = {item["id"]: path for path, item in longest_first}

    def item(self, key: int) -> Json:
        return self.document["index"].get(str(key))

    def walk(self, module: Json, prefix: str) -> Iterator[tuple[str, Json]]:
        for item in map(self.item, module["inner"]["module"]["items"]):
            name, use = item["name"], item["inner"].get("use")
            if use:
                name, item = use["name"], self.item(use["id"]) or item
            is_module = "module" in item["inner"]
            if use and use["is_glob"] and is_module:
                yield from self.walk(item, prefix)
                continue
            yield f"{prefix}::{name}", item
            if is_module:
                yield from self.walk(item, f"{prefix}::{name}")

    def name(self, key: int, written: str) -> str:
        if key in self.names:
            return self.names[key].partition("::")[2]
        crate, *rest = self.document["paths"].get(str(key), {"path": written.split("::")})["path"]
        return "::".join(rest[-1:] if crate in STANDARD_CRATES else [crate, *rest[-1:]])

    def path(self, path: Json) -> str:
        return self.name(path["id"], path["path"]) + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        kind, inner = tagged(arguments or "none")
        if kind == "parenthesized":
            return f"({self.types(inner['inputs'])}){self.output(inner['output'])}"
        if kind != "angle_bracketed":
            return ""
        bound = (f"{one['name']}: {self.term(one['binding'])}" for one in inner["constraints"])
        return angled([*map(self.term, inner["args"]), *bound])

    def term(self, term: Json) -> str:
        match tagged(term):
            case "type", inner:
                return self.type(inner)
            case "equality", inner:
                return self.term(inner)
            case "constraint", inner:
                return self.bounds(inner)
            case "const" | "constant", inner:
                return str(inner["expr"])
            case "lifetime" | "param", inner:
                return str(inner)
        raise ValueError(f"rustdoc's JSON has a new kind of argument: {term}")

    def bounds(self, bounds: list[Json]) -> str:
        def bound(kind: str, inner: Json) -> str:
            if kind == "trait_bound":
                return ("?" if inner["modifier"] == "maybe" else "") + self.path(inner["trait"])
            return f"use<{', '.join(map(self.term, inner))}>" if kind == "use" else str(inner)

        return " + ".join(sorted(bound(*tagged(one)) for one in bounds))

    def types(self, types: Iterable[Json]) -> str:
        return ", ".join(map(self.type, types))

    def output(self, output: Json) -> str:
        return f" -> {self.type(output)}" if output else ""

    def type(self, written: Json) -> str:
        match tagged(written):
            case "resolved_path", inner:
                return self.path(inner)
            case "generic" | "primitive", inner:
                return str(inner)
            case "tuple", inner:
                return f"({self.types(inner)})"
            case "slice", inner:
                return f"[{self.type(inner)}]"
            case "array", inner:
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref" | "raw_pointer" as kind, inner:
                words = [inner.get("lifetime"), inner["is_mutable"] and "mut"]
                sign = "&" if kind == "borrowed_ref" else "*"
                return sign + " ".join([*filter(None, words), self.type(inner["type"])])
            case "impl_trait", inner:
                return f"impl {self.bounds(inner)}"
            case "dyn_trait", inner:
                traits = [self.path(one["trait"]) for one in inner["traits"]]
                return "dyn " + " + ".join(filter(None, [*traits, inner["lifetime"]]))
            case "function_pointer", inner:
                return f"fn{self.signature(inner['sig'])}"
            case "qualified_path", inner:
                return f"{self.type(inner['self_type'])}::{inner['name']}"
        raise ValueError(f"rustdoc's JSON has a new kind of type: {written}")

    def signature(self, signature: Json) -> str:
        inputs = [
            ("self: " if name == "self" else "") + self.type(written)
            for name, written in signature["inputs"]
        ]
        return f"({', '.join(inputs)}){self.output(signature['output'])}"

    def generics(self, generics: Json) -> str:
        parts = []
        for parameter in generics["params"]:
            kind, inner = tagged(parameter["kind"])
            if kind == "type" and not inner["is_synthetic"]:
                bounds = f": {self.bounds(inner['bounds'])}" if inner["bounds"] else ""
                default = f" = {self.type(inner['default'])}" if inner["default"] else ""
                parts.append(parameter["name"] + bounds + default)
            elif kind == "const":
                parts.append(f"const {parameter['name']}: {self.type(inner['type'])}")
            elif kind == "lifetime":
                parts.append(": ".join([parameter["name"], *inner["outlives"]]))
        for kind, inner in map(tagged, generics["where_predicates"]):
            is_bound = kind == "bound_predicate"
            text = f"{self.type(inner['type'])}: {self.bounds(inner['bounds'])}" if is_bound else ""
            parts.append(f"where {text or inner}")
        return angled(parts)

    def facts(self) -> set[str]:
        return {fact for path, item in self.exports for fact in self.facts_of(path, item)}

    def facts_of(self, path: str, item: Json) -> Iterator[str]:
        kind, inner = tagged(item["inner"])
        if kind == "function":
            words = "".join(
                f"{one} " for one in ("async", "unsafe") if inner["header"][f"is_{one}"]
            )
            generics = self.generics(inner["generics"])
            yield f"{path}: {words}fn{generics}{self.signature(inner['sig'])}"
            if inner["header"]["is_const"]:
                yield f"{path}: can be called in a constant"
        elif kind in ("constant", "assoc_const", "static", "type_alias", "assoc_type"):
            written = self.type(inner["type"]) if inner["type"] else self.bounds(inner["bounds"])
            yield f"{path}: {kind} {written}"
        elif kind in ("struct", "enum"):
            yield f"{path}: {kind}{self.generics(inner['generics'])}"
            yield from (self.fields if kind == "struct" else self.variants)(path, item)
            yield from self.implementations(path, inner["impls"])
        elif kind == "trait":
            yield from self.trait(path, inner)
        elif kind == "use":
            yield f"{path}: is {self.name(inner['id'], inner['source'])}"
        else:
            yield f"{path}: {kind}"

    def fields(self, path: str, item: Json) -> Iterator[str]:
        """Those of a struct or a variant."""
        shape, inner = tagged(tagged(item["inner"])[1]["kind"])
        keys = inner if shape == "tuple" else inner["fields"] if inner else []
        is_partial = None in keys or (isinstance(inner, dict) and inner["has_stripped_fields"])
        fields = [self.item(key) for key in keys if key is not None]
        for field in fields:
            yield f"{path}.{field['name']}: {self.type(field['inner']['struct_field'])}"
        if not (is_partial or is_open(item)):
            names = ", ".join(sorted(field["name"] for field in fields))
            yield f"{path}: {shape} with exactly the fields {{{names}}}"

    def variants(self, path: str, item: Json) -> Iterator[str]:
        inner = item["inner"]["enum"]
        variants = [self.item(key) for key in inner["variants"]]
        number = -1
        for variant in variants:
            stated = variant["inner"]["variant"]["discriminant"]
            number = int(stated["value"]) if stated else number + 1
            yield f"{path}::{variant['name']}: variant {number}"
            yield from self.fields(f"{path}::{variant['name']}", variant)
        if not (inner["has_stripped_variants"] or is_open(item)):
            names = ", ".join(variant["name"] for variant in variants)
            yield f"{path}: exactly the variants {{{names}}}"

    def trait(self, path: str, inner: Json) -> Iterator[str]:
        def is_required(item: Json) -> bool:
            kind, member = tagged(item["inner"])
            return not member[{"function": "has_body", "assoc_const": "value"}.get(kind, "type")]

        items = [self.item(key) for key in inner["items"]]
        required = ", ".join(sorted(item["name"] for item in items if is_required(item)))
        head = f"{'unsafe ' * inner['is_unsafe']}trait{self.generics(inner['generics'])}"
        yield f"{path}: {head} [{self.bounds(inner['bounds'])}] requires exactly {{{required}}}"
        if inner["is_dyn_compatible"]:
            yield f"{path}: can be a trait object"
        for item in items:
            yield from self.facts_of(f"{path}::{item['name']}", item)
        yield from self.implementations(path, inner["implementations"])

    def implementations(self, path: str, keys: list[int]) -> Iterator[str]:
        traits = set()
        for block in (self.item(key)["inner"]["impl"] for key in keys):
            items = [self.item(key) for key in block["items"]]
            generics, target = self.generics(block["generics"]), self.type(block["for"])
            if not block["trait"]:
                owner = f"{path}{generics}{self.arguments(block['for']['resolved_path']['args'])}"
                for item in items:
                    yield from self.facts_of(f"{owner}::{item['name']}", item)
            elif not (block["is_negative"] or block["blanket_impl"]):
                trait = self.path(block["trait"])
                kinds = [(one["name"], one["inner"].get("assoc_type")) for one in items]
                types = "".join(f"; {name} = {self.type(it['type'])}" for name, it in kinds if it)
                if generics or types or "<" in trait + target or not path.endswith(target):
                    if trait not in UNSTABLE_TRAITS:
                        yield f"{path}: impl{generics} {trait} for {target}{types}"
                else:
                    traits.add(trait)
        yield from (f"{path}: impl {trait}" for trait in traits - UNSTABLE_TRAITS)


def facts(document: Path) -> set[str]:
    """Without the crate's name, which would begin every line."""
    found = Crate(json.loads(document.read_text())).facts()
    return {fact.partition("::")[2] for fact in found}


def main(arguments: list[str]) -> int:
    match arguments:
        case ["list", document]:
            print("\n".join(sorted(facts(Path(document)))))
            return 0
        case ["check", document, released]:
            promised = set(Path(released).read_text().splitlines())
            broken = sorted(promised - facts(Path(document)))
            for fact in broken:
                print(f"{released}: no longer true: {fact}", file=sys.stderr)
            print(f"{released}: {len(promised) - len(broken)} of {len(promised)} facts hold")
            return 1 if broken or not promised else 0
    print(__doc__, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
