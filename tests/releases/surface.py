"""What a program can rely on, as short facts under the subject that they are about.

Run as a module, it prints the facts of whichever `orchestrator` comes first on the path.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

import orchestrator
from orchestrator.cli.main import main
from orchestrator.service.settings import Settings
from tests.releases.release import SCENARIO
from tests.support.waiting import wait_for

REQUIRES = "requires "
"""Begins a fact that binds the caller. Those may go, and none may be added."""

_FIXED_LABELS = "state", "part", "reason", "cause", "direction"


def python_names():
    """Return the public names, with their attributes and their arguments."""
    scenario = orchestrator.read_scenario(SCENARIO)
    samples = (
        scenario.network,
        orchestrator.Ledger(scenario.network),
        orchestrator.BadInputError(""),
    )
    public = {name: getattr(orchestrator, name) for name in orchestrator.__all__}
    facts = {}
    for name, value in public.items():
        if not inspect.isclass(value):
            facts[name] = _arguments(value)
            continue
        own = [base for base in value.__mro__ if base.__module__.startswith("orchestrator")]
        bases = [
            b for b in value.__mro__[1:-1] if b.__module__ == "builtins" or b in public.values()
        ]
        attributes = {attribute for base in own for attribute in vars(base)}
        attributes.update(*(vars(sample) for sample in samples if type(sample) is value))
        if dataclasses.is_dataclass(value):
            attributes.update(field.name for field in dataclasses.fields(value))
        attributes = sorted(attribute for attribute in attributes if not attribute.startswith("_"))
        facts[name] = [f"is {base.__name__}" for base in bases] + [f".{a}" for a in attributes]
        if not issubclass(value, Exception) or inspect.isfunction(value.__init__):
            facts[name] += [] if value is orchestrator.Driver else _arguments(value)
        for attribute in attributes:
            if inspect.isfunction(method := getattr(value, attribute, None)):
                facts[f"{name}.{attribute}"] = _arguments(method)
    facts["read_scenario()"] = [f".{name}" for name in dir(scenario) if not name.startswith("_")]
    return facts


def _arguments(function):
    facts = []
    parameters = [p for p in inspect.signature(function).parameters.items() if p[0] != "self"]
    for position, (name, parameter) in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append(parameter.kind.description)
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts.append(f"{name} at {position}")
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts.append(f"{name} by name")
        if parameter.default is parameter.empty:
            facts.append(REQUIRES + name)
        elif isinstance(parameter.default, str | int | float | None):
            facts.append(f"{name}={parameter.default!r}")
    return facts


def commands(*words):
    """Return each command's flags and variables, as its help gives them."""
    with (
        mock.patch.object(sys, "argv", ["sfc", *words, "--help"]),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.suppress(SystemExit),
    ):
        main()
    text = output.getvalue()
    options = re.findall(r"^  (-\S+(?: \S+)*)", text, re.MULTILINE)
    flags = [flag for option in options for flag in re.findall(r"(?<![\w-])--?\w[\w-]*", option)]
    variables = re.findall(r"env\s+var:\s+(\w+)", text)
    facts = {" ".join(["sfc", *words]): flags + variables}
    listing = text.partition("\nCommands:")[2] if words else text
    for name in re.findall(r"^  (\w[\w-]*) ", listing, re.MULTILINE):
        facts |= commands(*words, name)
    return facts


def settings():
    """Return the controller's variables, with their defaults."""
    return {
        f"SFC_{name.upper()}": [] if field.is_required() else [f"default {field.default}"]
        for name, field in Settings.model_fields.items()
    }


def routes(controller):
    """Return each route's parameters, statuses and JSON keys, from the OpenAPI document."""
    document = controller.ask("GET", "/openapi.json")
    schemas, facts = document["components"]["schemas"], {}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            facts[route] = [f"{each['in']} {each['name']}" for each in operation["parameters"]]
            facts[route] += [f"answers {status}" for status in operation["responses"]]
            facts[route] += [f"{REQUIRES}a token"] if operation["security"] else []
            bodies = {"request": operation.get("requestBody", {}), **operation["responses"]}
            for name, body in bodies.items():
                for media_type, content in body.get("content", {}).items():
                    subject = media_type if "problem" in media_type else f"{route} {name}"
                    keys = _keys(content["schema"], schemas, "", name == "request")
                    facts[subject] = sorted(set(keys))
    return facts


def _keys(schema, schemas, path, is_request):
    """Yield the path, the types and the listed values of everything within a JSON schema."""
    if "$ref" in schema:
        schema = schemas[schema["$ref"].rpartition("/")[2]]
    if "type" in schema:
        yield f"{path}: {schema['type']}"
    yield from (f"{path} = {value}" for value in schema.get("enum", []))
    if is_request:
        yield from (f"{REQUIRES}{path}.{key}" for key in schema.get("required", []))
    parts = [(f".{key}", part) for key, part in schema.get("properties", {}).items()]
    parts += [("", part) for part in schema.get("anyOf", [])]
    parts += [("[]", schema.get("items")), (".*", schema.get("additionalProperties"))]
    for step, part in parts:
        if isinstance(part, dict):
            yield from _keys(part, schemas, path + step, is_request)


def metrics(controller):
    """Return each series' type and labels, once the chains' counters have been read."""
    wait_for(lambda: "sfc_chain_bytes" in controller.ask("GET", "/metrics"), what="the counters")
    facts = {}
    for family in text_string_to_metric_families(controller.ask("GET", "/metrics")):
        for name, labels, *_ in family.samples:
            known = facts.setdefault(name, {family.type})
            known.add(f"labels {{{','.join(sorted(labels))}}}")
            known.update(f"{label}={labels[label]}" for label in _FIXED_LABELS if label in labels)
    return {name: sorted(known) for name, known in facts.items()}


def event_kinds(controller):
    return {"kinds": sorted({event["kind"] for event in controller.ask("GET", "/v1/events")})}


def broken_promises(promised, today):
    """Return a line for each way in which today's facts fail a program written to the promised."""
    broken = [f"{subject} is gone" for subject in promised if subject not in today]
    for subject in promised.keys() & today.keys():
        old, new = set(promised[subject]), set(today[subject])
        broken += [f"{subject} lost: {fact}" for fact in old - new if not fact.startswith(REQUIRES)]
        broken += [f"{subject} now {fact}" for fact in new - old if fact.startswith(REQUIRES)]
    return sorted(broken)


if __name__ == "__main__":
    print(json.dumps({each.__name__: each() for each in (python_names, commands, settings)}))
