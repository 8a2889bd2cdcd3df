"""The direction of imports, and the public interface. Run this file to record additions to that."""

import ast
import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import jaxbound
from jaxbound._core.method import Method
from jaxbound._core.result import History
from jaxbound._diagnose.check_gradient import GradientCheck
from jaxbound._diagnose.compare import Comparison, ComparisonRow

PACKAGE = Path(jaxbound.__file__).parent
RECORD = Path(__file__).parent / "data" / "public-interface.json"

BASE = {"_core", "_linalg"}
SOLVE = BASE | {"_methods", "_verify", "_evaluate", "_engines", "_implicit", "_api"}
# A folder may import only folders that are listed before it.
MAY_IMPORT = {
    "_core": set(),
    "_linalg": {"_core"},
    "_methods": BASE,
    "_verify": BASE | {"_methods"},
    "_evaluate": BASE,
    "_engines": BASE,
    "_implicit": BASE | {"_engines"},
    "_api": SOLVE - {"_api"},
    "_scale": SOLVE,
    "_fitting": SOLVE | {"_scale"},
    "_models": BASE | {"_fitting"},
    "_black_box": SOLVE,
    "_search": SOLVE | {"_fitting"},
    "_diagnose": SOLVE | {"_black_box"},
    "_migrate": SOLVE | {"_black_box", "_diagnose"},
    "_plot": SOLVE | {"_fitting", "_black_box", "_diagnose"},
}
PUBLIC_MAY_IMPORT = {*MAY_IMPORT, "_moved"}
# Users are handed these, though no module exports them.
RETURNED = Comparison, ComparisonRow, GradientCheck, History


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        allowed = (PUBLIC_MAY_IMPORT if layer.endswith(".py") else MAY_IMPORT[layer]) | {layer}
        for name in imported_by(path):
            package, _, rest = name.partition(".")
            if package == "jaxbound" and rest.partition(".")[0] not in allowed:
                wrong.append(f"{path} imports {name}")
    assert not wrong


def test_the_allowed_imports_have_no_cycle():
    layers = list(MAY_IMPORT)
    for position, layer in enumerate(layers):
        assert MAY_IMPORT[layer] <= set(layers[:position]), layer


def signature_of(function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    texts = {p: re.sub(" at 0x.*>", ">", str(p.replace(annotation=p.empty))) for p in parameters}
    return {
        "ordered": [text for p, text in texts.items() if p.kind <= p.VAR_POSITIONAL],
        "named": [text for p, text in texts.items() if p.kind != p.POSITIONAL_ONLY],
        "required": [p.name for p in parameters if texts[p] == p.name],
    }


def describe(name, thing):
    """Entries in which `ordered` may grow at its end, `named` anywhere, and `required` never."""
    if not inspect.isclass(thing):
        yield name, signature_of(thing)
    elif not thing.__module__.startswith("jaxbound"):
        yield name, {}
    elif issubclass(thing, enum.Enum):
        yield name, {"named": [f"{member.name}={member.value}" for member in thing]}
    elif issubclass(thing, Exception):
        yield (
            name,
            {"named": [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]},
        )
    elif issubclass(thing, Method):  # Only its options are public.
        yield name, signature_of(thing)
        yield f"{name}.name", {"named": [thing.name]}
    elif issubclass(thing, tuple):
        yield name, {"ordered": list(thing._fields)}
        members = (member for member in vars(thing) if not member.startswith("_"))
        yield from ((f"{name}.{member}", {}) for member in members)
    else:
        if thing in (jaxbound.AskTell, jaxbound.LinearConstraint):
            yield name, signature_of(thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in sorted({*dir(thing), *(field.name for field in fields)}):
            value = getattr(thing, member, None)
            if not member.startswith(("_", "tree_")):
                yield f"{name}.{member}", signature_of(value) if inspect.isfunction(value) else {}


def interface():
    names = [m.name for m in pkgutil.iter_modules([str(PACKAGE)]) if not m.name.startswith("_")]
    modules = [jaxbound, *(importlib.import_module(f"jaxbound.{name}") for name in names)]
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    things |= {kind.__name__: kind for kind in RETURNED}
    return dict(entry for item in things.items() for entry in describe(*item))


def is_kept(old, new):
    def entries(kind):  # What was required may have gained a default.
        pairs = ((text.partition("=")[0], text) for text in new.get(kind, []))
        return [name if name in old.get("required", []) else text for name, text in pairs]

    ordered = old.get("ordered", [])
    return (
        new is not None
        and entries("ordered")[: len(ordered)] == ordered
        and set(old.get("named", [])) <= set(entries("named"))
        and set(new.get("required", [])) <= set(old.get("required", []))
    )


def broken():
    now, recorded = interface(), json.loads(RECORD.read_text(encoding="utf-8"))
    return [name for name, old in recorded.items() if not is_kept(old, now.get(name))]


def test_the_public_interface_is_kept():
    assert not broken()


@pytest.mark.parametrize(
    ("changed", "kept"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a=0, b=1, *, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
    ],
)
def test_additions_pass_and_breaks_fail(changed, kept):
    assert is_kept(signature_of(lambda a, b=1, *, c=2: None), signature_of(changed)) is kept


if __name__ == "__main__":
    assert not broken(), f"these would break: {broken()}"
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
