"""The C header: sizes, codes, the state and the functions, each with its meaning."""

from collections.abc import Mapping

from ubf_gym.exporting import promises
from ubf_gym.exporting.controller import BAD_ARGUMENT, Controller
from ubf_gym.exporting.ctext import comment, number
from ubf_gym.exporting.origin import Origin
from ubf_gym.filters.result import Status
from ubf_gym.runtime.native.target import Options
from ubf_gym.wrappers import alarms

STATUSES = {
    Status.PASSED: "the action, unchanged",
    Status.CORRECTED: "the nearest acceptable action that was found",
    Status.BACKUP: "the backup's input, which is certified",
    Status.UNCERTIFIED: "the best effort: the guarantee does not hold",
}
ALARMS = {
    "UNCERTIFIED": (alarms.UNCERTIFIED, "a step, or the start, was not certified"),
    "OFF_CLOCK": (alarms.OFF_CLOCK, "time did not advance by the period"),
    "OFF_MODEL": (alarms.OFF_MODEL, "x was not as predicted, or far outside all practice"),
    "VIOLATION": (alarms.VIOLATION, "x broke a constraint (a learned barrier cannot tell)"),
    "WRAPPED_ANGLE": (alarms.AMBIGUOUS_ANGLE, "a constraint held only with angles in -pi to pi"),
    "RUNNING_OUT": (alarms.REFUTED, "the backup has left its sampled terminal set for good"),
    "BAD_ARGUMENT": (BAD_ARGUMENT, "a number was not finite, or s was never reset"),
}
FUNCTIONS = {
    "reset": (
        "void {p}_reset({p}_state *s);",
        "Call it first, and whenever the robot starts anew. It restores all members.",
    ),
    "observe": (
        "void {p}_observe({p}_state *s, const double *x, double *observation);",
        "The task's observation of a state.",
    ),
    "policy": (
        "void {p}_policy({p}_state *s, const double *observation, double *action);",
        "The deterministic action for the flat observation of the environment inside the filter. "
        "Any normalisation, and the latest input, are added here. Where the observation is not "
        "finite the action is NaN, which the filter takes as a call for the backup.",
    ),
    "filter": (
        "int {p}_filter({p}_state *s, const double *x, const double *action, double *input);",
        "One step. It writes the input to apply, which is always finite, and returns its status.",
        "An action that is not finite gives the backup's input. So does any other such number, "
        "as UNCERTIFIED, and in x the prediction takes its place. At the first call, and where the "
        "backup has no finite input, the latest one is held instead.",
    ),
    "alarms": (
        "int {p}_alarms({p}_state *s);",
        "The alarms since the reset. While it is 0, no assumption was seen to fail.",
    ),
}


def _macros(prefix: str, rows: Mapping[str, tuple[object, str]]) -> str:
    named = {f"#define {prefix.upper()}_{name} {value}": x for name, (value, x) in rows.items()}
    width = max(map(len, named))
    return "\n".join(f"{line:{width}}  /* {meaning} */" for line, meaning in named.items())


def _structure(origin: Origin, controller: Controller, prefix: str) -> str:
    """The members lie as in `controller.Shown`."""
    upper, layout, shown = prefix.upper(), controller.layout, controller.example.shown
    members = {
        f"params[{upper}_PARAMS]": ["Set it at any time.", *promises.params(origin)],
        f"input[{upper}_INPUTS]": ["The latest input. Set it after a reset if another is acting."],
        "time": [
            "Of the next call. It starts at 0, and each call adds the period. You may set it."
        ],
        f"predicted[{upper}_STATES]": ["Read only: the next x by the model, or with none this x."],
        "barrier": ["Read only: its value after the latest input."],
        f"private_[{layout.width - layout.span(lambda state: state.shown).stop}]": [],
    }
    lines = []
    for member, about in list(members.items())[not shown.params.size :]:
        lines += [comment(*about, indent="    ")] * bool(about) + [f"    double {member};"]
    return "\n".join([f"typedef struct {prefix}_state {{", *lines, f"}} {prefix}_state;"])


def text(origin: Origin, controller: Controller, options: Options, stack: int, prefix: str) -> str:
    shown, arguments, *_ = controller.example
    sizes: dict[str, tuple[object, str]] = {
        "STATES": (arguments.x.size, "the length of x"),
        "INPUTS": (shown.input.size, "of action, and of input"),
        "OBSERVATIONS": (arguments.observation.size, "of observation"),
        "PARAMS": (shown.params.size, "of params"),
        "STACK_BYTES": (stack, "the most that a call uses, besides what libm does"),
    }
    if origin.safety:
        sizes["PERIOD"] = number(origin.safety.model.dt), "the seconds between calls"
    statuses = {status.name: (status.code, meaning) for status, meaning in STATUSES.items()}
    opening = comment(
        f"A safety filter from ubf-gym, for {options.triple} ({options.cpu or 'any CPU'}). Link "
        f"{prefix}.o, the very one that came with this file, and libm.",
        f"All that it keeps is in {prefix}_state, which may be copied. It allocates nothing and "
        "has no globals, so each thread may run one of its own. Every loop has a fixed bound.",
        *promises.guarantee(origin),
        *promises.state(origin),
        *promises.inputs(origin),
    )
    functions = [FUNCTIONS[name] for name in controller.functions]
    parts = [
        opening,
        f"#ifndef {prefix}_H_\n#define {prefix}_H_",
        _macros(prefix, sizes),
        "/* The status: what the input is */\n" + _macros(prefix, statuses),
        "/* The bits of the alarms */\n"
        + _macros(prefix, {f"ALARM_{name}": row for name, row in ALARMS.items()}),
        _structure(origin, controller, prefix),
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        *(f"{comment(*about)}\n{heading.format(p=prefix)}" for heading, *about in functions),
        "#ifdef __cplusplus\n}\n#endif",
        "#endif\n",
    ]
    return "\n\n".join(parts)
