"""Programs on one record as C functions, in an object file for any processor that LLVM has."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ubf_gym.runtime import fallback
from ubf_gym.runtime.native import Unsupported, target
from ubf_gym.runtime.native.objects import Object
from ubf_gym.runtime.program import Program

EXAMPLES = (
    'Give target="x86_64-linux-gnu" or "aarch64-linux-gnu", or "thumbv7em-none-eabihf" with '
    'cpu="cortex-m7" or "cortex-m4".'
)


class Function(NamedTuple):
    """`f(record, *inputs, *outputs)`. Each slice says where an argument lies in the record."""

    program: Program
    inputs: Sequence[slice] = ()
    outputs: Sequence[slice] = ()
    returned: slice | None = None
    """A number that it returns as an int."""


def options_for(triple: str | None, cpu: str | None) -> target.Options:
    """With neither, for this very processor. What is named is tried out at once."""
    for name, value in ("target", triple), ("cpu", cpu):
        if value is not None and not (isinstance(value, str) and re.fullmatch(r"[\w.-]+", value)):
            raise ValueError(f"{name}={value!r} is no name that LLVM knows. {EXAMPLES}")
    host = target.host()
    triple, is_native = triple or host[0], triple is None and cpu is None
    # LLVM reads the parts by their places, and would miss "eabihf" in the third.
    triple = re.sub(r"^([^-]+)-(?!(unknown|pc|apple|w64)-)", r"\1-unknown-", triple)
    if cpu is None and triple.startswith("thumbv7em"):
        cpu = "cortex-m4"  # as in clang
    if cpu is None and not is_native and re.fullmatch(r"(thumb|arm(?!64)).*hf", triple):
        raise ValueError(f"{triple} passes floats in registers, so it needs cpu=. {EXAMPLES}")
    options = target.Options(
        *(host if is_native else (triple, cpu or "", "")),
        code_model="default",
        relocation="static" if "none" in triple.split("-") else "pic",
        slp_vectorization=not triple.startswith("thumb"),
        is_jit=False,
    )
    if not is_native:
        _compiled({}, options)
    return options


def compile_library(functions: Mapping[str, Function], options: target.Options) -> Object:
    """The keys are the functions' symbols. Nothing else in the object is global."""
    sources = {}
    for name, function in functions.items():
        try:
            source, hosts = function.program.lowered(is_bounded=True)
            if hosts:
                raise Unsupported("a call into Python")
        except Unsupported as reason:
            raise ValueError(
                f"{name} cannot be exported. {fallback.problem(reason)} Rewrite that part with "
                "what help('ubf_gym.runtime') lists as native."
            ) from reason
        sources[name] = source + _entry(name, function)
    return _compiled(sources, options)


def _entry(name: str, function: Function) -> str:
    """It copies the arguments, so that they may overlap each other or the record."""
    _, inputs, outputs, returned = function
    spans = [*inputs, *outputs, *filter(None, [returned])]
    lines = [f"%at{i} = getelementptr double, ptr %s, i64 {x.start}" for i, x in enumerate(spans)]
    sizes = [f"i64 {8 * (span.stop - span.start)}" for span in spans]
    given, taken = range(len(inputs)), range(len(inputs), len(inputs) + len(outputs))
    lines += [f"call ptr @copy(ptr %at{i}, ptr %a{i}, {sizes[i]})" for i in given]
    lines += ["call void @row(ptr %s)"]
    lines += [f"call ptr @copy(ptr %a{i}, ptr %at{i}, {sizes[i]})" for i in taken]
    if returned:
        lines += [f"%number = load double, ptr %at{len(spans) - 1}"]
        lines += ["%int = call i32 @llvm.fptosi.sat.i32.f64(double %number)"]
    arguments = "".join(f", ptr %a{i}" for i in (*given, *taken))
    heading = f"define {'i32' if returned else 'void'} @{name}(ptr %s{arguments}) nounwind {{"
    ending = "ret i32 %int" if returned else "ret void"
    return "\n".join(["", "declare ptr @copy(ptr, ptr, i64)", heading, *lines, ending, "}"])


def _compiled(sources: Mapping[str, str], options: target.Options) -> Object:
    """In a process of its own, which LLVM ends when it meets a target that it cannot serve."""
    code = "from ubf_gym.runtime.native.objects import serve; serve()"
    ended = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((sources, options)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    said = ended.stderr.decode(errors="replace").strip().splitlines() or ["it ended"]
    ignored = [line.partition(" (ignoring")[0] for line in said if "not a recognized" in line]
    if ended.returncode or ignored:
        cause = next(iter(ignored + [line for line in said if "LLVM ERROR" in line]), said[-1])
        raise ValueError(
            f"LLVM cannot compile for {options.triple}: {cause:.200}. {EXAMPLES}"
        ) from None
    return pickle.loads(ended.stdout).with_frames(said)
