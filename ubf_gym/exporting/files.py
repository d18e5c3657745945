"""The files of an export, in memory."""

import re
from importlib import resources

import numpy as np

from ubf_gym.exporting import header, policies, vectors
from ubf_gym.exporting.controller import Controller
from ubf_gym.exporting.ctext import number, numbers
from ubf_gym.exporting.origin import Origin
from ubf_gym.runtime.library import compile_library
from ubf_gym.runtime.native.target import Options
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.attacker import Attacker
from ubf_gym.systems.point import Point


def names(prefix: str) -> list[str]:
    return [f"{prefix}.o", f"{prefix}.h", f"{prefix}_vectors.h", "main.c"]


def contents(origin: Origin, policy: object, options: Options, prefix: str) -> dict[str, bytes]:
    act = None if policy is None else policies.folded(policy, origin)
    start = origin.start()
    controller = Controller(origin, start.params, act)
    functions = {f"{prefix}_{name}": function for name, function in controller.functions.items()}
    compiled = compile_library(functions, options)
    main = resources.files(__package__).joinpath("main.c").read_text()
    main = re.sub(r"\bUBF_", f"{prefix.upper()}_", re.sub(r"\bubf(?=[_.])", prefix, main))
    texts = (
        header.text(origin, controller, options, compiled.stack, prefix),
        _vectors(origin, controller, start),
        main,
    )
    return dict(zip(names(prefix), [compiled.code, *map(str.encode, texts)], strict=True))


def _vectors(origin: Origin, controller: Controller, start: Point) -> str:
    """All that `main.c` has to know of this filter, beyond the header."""
    facts = {
        "HAS_OBSERVE": "observe" in controller.functions,
        "HAS_POLICY": "policy" in controller.functions,
        "HAS_MODEL": origin.safety is not None,
        "IS_SAFE_FOREVER": origin.supervisor.guarantee == "forever",
        "EPISODE_STEPS": vectors.STEPS,
    }
    reach = Attacker(Actions(origin.supervisor.action_space), np.random.default_rng(0))
    arrays = {
        "start_x": start.x,
        "start_input": start.u,
        "lowest": reach.low,
        "highest": reach.high,
    }
    steps = list(vectors.recorded(origin, controller, start, reach))
    members = [f"    double {name}[{part.size}];" for name, part in steps[0]._asdict().items()]
    lines = [
        "/* Steps that were recorded in Python, for main.c. */",
        *(f"#define {name} {int(value)}" for name, value in facts.items()),
        f"static const double start_time = {number(start.t)};",
        *(f"static const double {name}[] = {numbers(x)};" for name, x in arrays.items()),
        "static const struct step {",
        *members,
        "} steps[] = {",
        *("    {" + ", ".join(map(numbers, step)) + "}," for step in steps),
        "};\n",
    ]
    return "\n".join(lines)
