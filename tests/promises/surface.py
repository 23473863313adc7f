"""All that is public, one thing a line: its path, a colon, and what a user may rely on.

At a release: python -m tests.promises.surface > tests/promises/released/VERSION.txt
"""

import ast
import dataclasses
import enum
import inspect
import textwrap
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

from pydantic import BaseModel
from typer.main import get_command

import netdmpc

MODULES = ("netdmpc", "netdmpc.general", "netdmpc.examples", "plant_sim")
SPECIAL = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__")
BODIES = ("Ack", "Answer", "Beat", "Command", "Join", "Measurement", "Record", "Reply", "Roster")


def private(name, definition="class {}("):
    """Found by its definition, because a private thing may move between releases."""
    top = Path(netdmpc.__file__).parent
    (file,) = (f for f in top.rglob("*.py") if "\n" + definition.format(name) in f.read_text("utf-8"))
    return getattr(import_module(".".join(file.relative_to(top.parent).with_suffix("").parts)), name)


def need(required):
    return "required" if required else "optional"


def parameters(path, function, bound=False):
    for position, p in enumerate(list(inspect.signature(function).parameters.values())[bound:]):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{path} {'*args' if p.kind == p.VAR_POSITIONAL else '**kwargs'}", []
        elif not p.name.startswith("_"):
            ways = [f"position={position}"] * (p.kind != p.KEYWORD_ONLY)
            ways += ["keyword"] * (p.kind != p.POSITIONAL_ONLY)
            yield f"{path} {p.name}", [*ways, need(p.default is p.empty)]


def members(path, cls):
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] in MODULES]
    bases = [base.__name__ for base in cls.__mro__[1:-1] if base.__module__ == "builtins"]
    yield path, ["callable", "class", *(f"is={base}" for base in bases)]
    if issubclass(cls, enum.Enum):
        yield from ((f"{path}.{name}", [f"={member.value}"]) for name, member in cls.__members__.items())
    elif inspect.isfunction(cls.__init__) and not getattr(cls, "_is_protocol", False):
        yield from parameters(path, cls.__init__, bound=True)
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in own:
        names |= vars(base).keys()
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            match node:
                case ast.Attribute(ast.Name("self"), name, ast.Store()):
                    names.add(name)
    for name in sorted(names - set(getattr(cls, "__members__", ()))):
        if name.startswith("_") and name not in SPECIAL:
            continue
        member = inspect.getattr_static(cls, name, None)
        if isinstance(member, classmethod | staticmethod):
            yield f"{path}.{name}", ["callable", "on-class"]
            yield from parameters(f"{path}.{name}", getattr(cls, name))
        elif inspect.isfunction(member):
            yield f"{path}.{name}", ["callable"]
            if name not in SPECIAL[1:]:
                yield from parameters(f"{path}.{name}", member, bound=True)
        else:
            # A field, an attribute and a property read alike, so one may become another.
            yield f"{path}.{name}", ["attribute"]


def python():
    yield "netdmpc.__version__", ["attribute"] * hasattr(netdmpc, "__version__")
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(thing):
                yield from members(path, thing)
            elif callable(thing):
                yield path, ["callable"]
                yield from parameters(path, thing)
            else:
                yield path, [f"={value}" for value in thing]


def inside(annotation):
    yield annotation
    for argument in get_args(annotation):
        yield from inside(argument)


def choices(annotation):
    return [
        f"={value}" for part in inside(annotation) if get_origin(part) is Literal for value in get_args(part)
    ]


def commands(path, command):
    yield path, []
    hints = get_type_hints(inspect.unwrap(command.callback))
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for p in command.params:
        traits = [need(p.required), *choices(hints[p.name])]
        traits += ["many"] * (p.multiple or p.nargs == -1)
        if p in arguments:
            yield f"{path} argument-{arguments.index(p) + 1}", traits
        else:
            flag, *others = sorted(p.opts, key=len, reverse=True) + p.secondary_opts
            yield f"{path} {flag}", ["switch" if p.is_flag else "value", *traits, *others]
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(f"{path} {name}", inner)


def keys(path, table, traits=()):
    """By the keys that lead to them, since the names of the models are private."""
    yield path, [*traits, *choices(table)]
    for part in inside(table):
        if inspect.isclass(part) and issubclass(part, BaseModel):
            for name, field in part.model_fields.items():
                yield from keys(
                    f"{path} {field.alias or name}", field.annotation, [need(field.is_required())]
                )


def files_and_messages():
    yield from keys("project", private("ProjectTable"))
    yield from keys("drill", private("DrillTable"))
    for kind, (needed, allowed) in inspect.getmodule(private("DrillTable")).KEYS.items():
        yield f"fault {kind}", []
        yield from ((f"fault {kind} {key}", [need(key in needed)]) for key in sorted(needed | allowed))
    for body in BODIES:
        yield from keys(f"message {body.lower()}", private(body, "class {}(Body)"))
    for kind, body in private("PLAIN_BODIES", "{} = ").items():
        yield f"message {kind}", [f"is={body.__name__}"]


def describe():
    app = get_command(private("app", "{} = typer.Typer("))
    things = (*python(), *commands("command", app), *files_and_messages())
    return "".join(" ".join([f"{path}:", *traits]) + "\n" for path, traits in things)


def breaks(released, present):
    """What a program written against the description `released` would trip over in `present`."""
    old, new = (
        {path: set(traits.split()) for path, _, traits in (line.partition(":") for line in text.splitlines())}
        for text in (released, present)
    )
    found = [f"{path}: is gone" for path in old if path not in new]
    for path, traits in new.items():
        if path in old:
            found += [f"{path}: lost {trait}" for trait in sorted(old[path] - traits - {"required"})]
        elif "required" in traits and path.rpartition(" ")[0] in old:
            found.append(f"{path}: is new and required")
    return found


if __name__ == "__main__":
    print(describe(), end="")
