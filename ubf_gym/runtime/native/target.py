"""The processor that code is compiled for, which is the one that runs it, and the options."""

import re
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm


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


def _is_x86_linux() -> bool:
    return bool(re.match("x86_64.*linux", host()[0]))


def options() -> Options:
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
        jit=True,
    )


@cache
def linker() -> llvm.LLJIT:
    """JITLink keeps code and its constants within reach of each other."""
    return llvm.create_lljit_compiler(machine(options()), use_jit_link=_is_x86_linux())
