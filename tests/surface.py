"""All that users' scripts may rely on, as text. `python -m tests.surface` rewrites the snapshot."""

import inspect
from pathlib import Path
from typing import get_args

import typer

import sgdlm
from sgdlm import plots, smc
from sgdlm.cli import app
from sgdlm.config import StudyConfig
from sgdlm.smc import bugs
from sgdlm.store import schema

SNAPSHOT = Path(__file__).with_name("surface.txt")
MODULES = (sgdlm, plots, smc, bugs)
METHODS = {
    sgdlm.Config: ["from_toml"],
    smc.Filter: ["update", "run", "set_model", "forecast"],
    smc.Model: [
        "initial",
        "transition",
        "log_observation",
        "log_transition",
        "step",
        "monitor",
        "draw_observation",
    ],
    bugs.CompiledModel: ["filter", "simulate", "likelihood_scan", "pmmh", "pimh"],
}
COMMANDS = typer.main.get_command(app).commands


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def names(module):
    for name in module.__all__:
        member = getattr(module, name)
        if member is sgdlm.Config:
            yield "Config(**settings)"
        elif inspect.ismodule(member) or (inspect.isclass(member) and issubclass(member, Exception)):
            yield name
        else:
            yield signature(name, member)
        for method in METHODS.get(member, []):
            yield signature(f"{name}.{method}", getattr(member, method))


def settings():
    for name, field in StudyConfig.model_fields.items():
        field = sgdlm.Config.model_fields.get(name, field)
        scope = "" if name in sgdlm.Config.model_fields else " (study only)"
        yield f"{name} = {field.get_default(call_default_factory=True)!r}{scope}"


def parameters(command):
    for each in command.params:
        name = each.metavar if each.param_type_name == "argument" else " ".join(each.opts)
        choices = get_args(each.type_descriptor.annotation)
        default = "" if each.default is None or each.default is False else f"= {each.default}"
        yield " ".join(
            filter(
                None,
                [
                    name,
                    "|".join(word for word in choices if isinstance(word, str)),
                    default,
                    "(required)" * each.required,
                ],
            )
        )


def store():
    for name, variable in {**schema.COORDINATES, **schema.VARIABLES}.items():
        dims, fill = ", ".join(variable.dims), str(variable.fill) or "empty"
        yield f"{name}({dims}): {variable.dtype}, units {variable.attrs().get('units', '1')!r}, fill {fill}"
    yield "probabilities: " + " ".join(map(str, schema.PROBABILITIES))
    yield "status flags: " + ", ".join(f"{flag.value} {flag.name}" for flag in schema.Status)


def describe():
    sections = {
        **{module.__name__: names(module) for module in MODULES},
        "settings": settings(),
        **{f"sgdlm {name}": parameters(command) for name, command in COMMANDS.items()},
        f"store, format version {schema.FORMAT_VERSION}": store(),
    }
    return "\n".join("\n".join([f"[{title}]", *lines, ""]) for title, lines in sections.items())


if __name__ == "__main__":
    SNAPSHOT.write_text(describe(), encoding="utf-8")
