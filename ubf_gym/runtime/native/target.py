"""The processor that code is compiled for, the options, and the passes."""

import re
from dataclasses import dataclass, replace
from functools import cache

import llvmlite.binding as llvm

_VECTOR_SHIFT = re.compile(r"= (?:shl|lshr|ashr) [a-z ]*<\d+ x i(\d+)> .*, <(i\d+ [^>]*)>$", re.M)
"""The width of the lanes, and the constant distance of each."""


@cache
def host() -> tuple[str, str, str]:
    """The triple, the name of the processor, and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def has_avx512() -> bool:
    return "+avx512f" in host()[2]


@dataclass(frozen=True)
class Options:
    """All that the compiler reads besides the IR. The cache's key is made of the same object."""

    triple: str
    cpu: str
    features: str
    code_model: str = "jitdefault"
    relocation: str = "default"
    speed_level: int = 2
    slp_vectorization: bool = True
    is_jit: bool = True


def _is_x86_linux() -> bool:
    return bool(re.match("x86_64.*linux", host()[0]))


def options() -> Options:
    """For code that runs in this process."""
    if _is_x86_linux():
        # Constants are read relative to the code, which saves an instruction for each.
        return Options(*host(), code_model="small", relocation="pic")
    return Options(*host())


def machine(options: Options) -> llvm.TargetMachine:
    return llvm.Target.from_triple(options.triple).create_target_machine(
        cpu=options.cpu,
        features=options.features,
        opt=options.speed_level,
        reloc=options.relocation,
        codemodel=options.code_model,
        jit=options.is_jit,
    )


def _shifts_too_far(optimised: str) -> bool:
    """Whether a vector is shifted by more than its lanes hold.

    The vectoriser does that in lanes which it then discards. LLVM 22 takes those lanes for zero and
    merges them into the result, but the processor fills them with the sign.
    """
    return any(
        not 0 <= int(distance) < int(width)
        for width, distances in _VECTOR_SHIFT.findall(optimised)
        for distance in re.findall(r" (-?\d+)", distances)
    )


def optimised(source: str, options: Options) -> llvm.ModuleRef:
    processor, module = machine(options), llvm.parse_assembly(source)
    module.triple, module.data_layout = options.triple, str(processor.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=options.speed_level)
    tuning.loop_unrolling = tuning.loop_vectorization = False
    tuning.slp_vectorization = options.slp_vectorization
    passes = llvm.create_pass_builder(processor, tuning)
    passes.getModulePassManager().run(module, passes)
    if options.slp_vectorization and any(_shifts_too_far(str(f)) for f in module.functions):
        return optimised(source, replace(options, slp_vectorization=False))
    return module


@cache
def linker() -> llvm.LLJIT:
    """JITLink keeps code and its constants within reach of each other."""
    return llvm.create_lljit_compiler(machine(options()), use_jit_link=_is_x86_linux())
