"""Build and run an export: on this machine, under QEMU, or inside Python beside its wrapper.

`make cross-tools` installs the compilers and emulators for the other targets.
"""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

EMBEDDED = Path(__file__).parent / "embedded"


class Toolchain(NamedTuple):
    """`target` and `cpu` are for `export`. The other two are commands."""

    target: str | None = None
    cpu: str | None = None
    compiler: str = "gcc"
    emulator: str = ""

    @property
    def is_installed(self) -> bool:
        return all(shutil.which(x.split()[0]) for x in (self.compiler, self.emulator) if x)

    def run(self, folder: Path, *options: object, source: Path | None = None) -> str:
        """What `main.c`, or another source, prints. It must compile without a warning."""
        flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-I.", "-o", "check"]
        sources = [source or "main.c", *[EMBEDDED / "startup.c"] * ("eabi" in self.compiler)]
        objects = sorted(path.name for path in folder.glob("*.o"))
        _call(folder, *self.compiler.split(), *flags, *options, *sources, *objects, "-lm")
        return _call(folder, *self.emulator.split(), "./check")


def _cortex(cpu: str, unit: str, board: str) -> Toolchain:
    compiler = (
        f"arm-none-eabi-gcc -mcpu={cpu} -mfpu={unit} -mfloat-abi=hard --specs=rdimon.specs "
        "-Wl,--section-start=.vectors=0,-z,noexecstack"
    )
    emulator = (
        f"qemu-system-arm -M {board} -icount shift=0 -display none -serial none -monitor none "
        "-semihosting-config enable=on,target=native -kernel"
    )
    return Toolchain("thumbv7em-none-eabihf", cpu, compiler, emulator)


TOOLCHAINS = {
    "host": Toolchain(),
    "AArch64": Toolchain(
        "aarch64-linux-gnu", None, "aarch64-linux-gnu-gcc -static", "qemu-aarch64"
    ),
    "Cortex-M7": _cortex("cortex-m7", "fpv5-d16", "mps2-an500"),
    "Cortex-M4": _cortex("cortex-m4", "fpv4-sp-d16", "mps2-an386"),
}


def _call(folder: Path, *command: object) -> str:
    words = list(map(str, command))
    ended = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=900)
    if ended.returncode:
        raise RuntimeError(
            f"{' '.join(words)} failed:\n{ended.stdout[-999:]}{ended.stderr[-3000:]}"
        )
    return ended.stdout


class Loaded:
    """An export for this machine, called through ctypes. `state` is its `ubf_state`."""

    def __init__(self, folder: Path) -> None:
        _call(folder, "gcc", "-shared", "ubf.o", "-lm", "-o", "ubf.so")
        self._library = ctypes.CDLL(str(folder.absolute() / "ubf.so"))
        header = (folder / "ubf.h").read_text()
        self.macros = {k: int(x) for k, x in re.findall(r"#define UBF_(\w+) (\d+) ", header)}
        self.members, at = {}, 0
        for name, size in re.findall(r"double (\w+)(?:\[(?:UBF_)?(\w+)\])?;", header):
            self.members[name] = slice(at, at := at + int(self.macros.get(size, size or 1)))
        self.state = np.zeros(at)

    def __getitem__(self, member: str) -> np.ndarray:
        return self.state[self.members[member]]

    def call(self, name: str, *given: object, size: str = "INPUTS") -> tuple[np.ndarray, int]:
        """What a function writes to its last argument, and what it returns."""
        arrays = [self.state, *(np.array(x, float) for x in given), np.zeros(self.macros[size])]
        addresses = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        return arrays[-1], getattr(self._library, f"ubf_{name}")(*addresses)
