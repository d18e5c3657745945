"""Let machine code call Python, as an extension module does.

A function is a symbol, bound as the code is loaded, so the code can be cached. It runs with the
interpreter's lock held, and an exception, Ctrl-C included, stays pending until it has returned.
"""

import math

import numpy as np

from ubf_gym.runtime.native.memory import allocate
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import FLOAT, INT, Array

_INTERPRETER = """
@two_addresses = private constant [3 x i8] c"nn\\00"
declare i64 @PyErr_Occurred() nounwind
declare ptr @PyObject_CallFunction(ptr, ptr, ...) nounwind
declare void @Py_DecRef(ptr) nounwind"""


def host_call(op: Operation, given: Array) -> list[Array]:
    """`host` takes two addresses. It reads doubles at the first, and writes some at the second."""
    e, size = op.e, op.params["size"]
    source, target = allocate(e, FLOAT, given.size), allocate(e, FLOAT, size)
    source.write(given)
    target.write(np.full(size, math.nan, object))  # what a call that fails leaves
    symbol = f"ubf_gym_host{len(e.hosts)}"
    e.hosts[symbol] = op.params["host"]
    e.define(_INTERPRETER)
    e.define(f"@{symbol} = external global i8")
    with e.only_if(e.effect(INT, "call i64 @PyErr_Occurred()") == 0):
        operands = f"ptr @{symbol}, ptr @two_addresses, ptr {source.pointer}, ptr {target.pointer}"
        returned = e.effect("ptr", f"call ptr (ptr, ptr, ...) @PyObject_CallFunction({operands})")
        e.run(f"call void @Py_DecRef(ptr {returned.name})")
    return [target.read(op.shape)]
