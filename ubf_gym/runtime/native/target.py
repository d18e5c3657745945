"""The processor that code is compiled for, which is the one that runs it."""

import re
from functools import cache
from typing import Any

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


def _addressing() -> dict[str, str]:
    """Constants are read relative to the code, which saves an instruction for each."""
    return {"codemodel": "small", "reloc": "pic"} if re.match("x86_64.*linux", host()[0]) else {}


def machine() -> Any:
    triple, cpu, features = host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(
        cpu=cpu, features=features, opt=2, jit=True, **_addressing()
    )


@cache
def linker() -> Any:
    """JITLink keeps code and its constants within reach of each other."""
    return llvm.create_lljit_compiler(machine(), use_jit_link=bool(_addressing()))
