"""Compile a traced JAX function on small arrays to machine code.

XLA spends microseconds on each call and each loop iteration, far more than the arithmetic of a
small system. Here short arrays are unrolled into scalars, dense layers become loops over vectors,
loops and branches stay loops and branches, and LLVM does the rest. Nothing in this package knows
what the function computes.
"""

from ubf_gym.runtime.native.emitter import Unsupported
from ubf_gym.runtime.native.kernel import Kernel, compile_kernel
from ubf_gym.runtime.native.lowering import lower

__all__ = ["Kernel", "Unsupported", "compile_kernel", "lower"]
