"""Writes the types and signatures of rustdoc's JSON as text."""

from collections.abc import Callable, Iterable

from crates import Json, tagged


def angled(parts: Iterable[str]) -> str:
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


class Writer:
    def __init__(self, name: Callable[[int, str], str]) -> None:
        """`name` gets the id of each type or trait that is mentioned, and its path as written."""
        self.name = name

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
