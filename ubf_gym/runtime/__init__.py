"""Run a pure function fast, natively or through XLA. Nothing here knows of barriers.

By default a jaxpr, loops and branches included, is lowered to LLVM IR and compiled with llvmlite,
without fast-math. That is the compiler under Numba; calling it directly saves Numba's import and
type inference. Your own models and constraints take the same path.

`backend=` may be:

- **`"auto"`**: Native if possible; otherwise XLA, with one `BackendWarning` that gives the reason.
- **`"native"`**: Native, or a `ValueError` with the reason.
- **`"xla"`**: `jax.jit`, on JAX's default device. If that is a GPU shared with torch, set
  `XLA_PYTHON_CLIENT_PREALLOCATE=false`.

JAX 0.10 to 0.12 are supported. `make test-lowest` runs a short set of tests with every dependency
at its lower bound, MuJoCo (3.5), Dask, sb3-contrib and array-api-compat included. `make
test-newest` runs one with Python 3.13 and the newest JAX.

## Lanes and layers

A task's manoeuvres each take one lane of the processor's vectors: AVX-512, AVX2, or whatever it
has. Their code exists once, skips a branch that no lane takes, and rounds in each lane as scalar
code does. Under XLA, lanes are `vmap`.

A float matrix product with at least 64 weights and an axis of at least 16 compiles to loops over
vectors, and so do the elementwise operations after it. Weights may be constants or come with
`params`; float32 constants are the fastest. `sin`, `cos`, `exp`, `expm1`, `log`, `log1p` and `tanh`
are vector code. Other functions, such as the exact GELU's `erfc`, call the C library for each
element.

## What stays native

All of this compiles, and so do its derivatives, in float32, float64, booleans and integers:

- **Arithmetic**: Elementary functions, comparisons, casts, bit operations, reductions.
- **Small linear algebra**: `solve`, `inv`, `det`, `cholesky`, `lu`, triangular solves; products,
  also with integer or boolean matrices.
- **Order**: `sort`, `argsort`, `median`, `top_k`, `searchsorted`.
- **Cumulative operations**: `cumsum`, `cumprod`, `cummin`, `cummax`, `cumlogsumexp`.
- **Lookups**: Indexing, `interp` and `map_coordinates`, in tables of up to 2,048² elements; `.at[]`
  updates of small arrays.
- **Control flow**: `cond`, `switch`, `scan`, `fori_loop`, `while_loop`, `jit`, `checkpoint`, custom
  derivatives.

## What is declined

Each rule lists the dtypes and parameters that it understands, so whatever a later JAX adds is
declined too.

- **Primitives**: Any without a rule, such as `lgamma`, convolutions, `eigh` and `svd`; printing and
  callbacks.
- **Dtypes**: float16, bfloat16, uint64, complex numbers and random keys; bit casts to float32 or
  between sizes.
- **Parameters**: An `accuracy=` tolerance, or a dot algorithm as `precision=`.
- **Size**: Reductions, sorting or indexed updates of more than 2,048 elements at once; an array of
  more than 2,048²; a float product of more than 2²² multiplications (32,768 for integers, or in
  batches above 16); more than 250,000 operations; or more than 512 KiB of working memory.

The `BackendWarning` names the cause and, where one is to blame, the line of your code. It comes
once for each cause in a process, however many filters and environments share it.

## Forks

Native code works in a forked child. XLA does not if JAX had started before the fork, which a
fallback or any JAX computation of your own causes. A function that needs XLA in such a child raises
a `RuntimeError` instead of hanging. Start the workers with `context="spawn"` or `"forkserver"`
(`start_method=` in stable-baselines3).

## Differences from XLA

Integers and booleans are equal, and so is each single `+`, `-`, `*`, `sqrt` and cast. Other floats
can differ in their last digits. An ulp is one unit in the last place.

- **Sums, products, linear algebra**: Terms are rounded in a different order.
- **Elementary functions**: Up to 16 times the dtype's epsilon, relatively; up to 1,024 times for
  `sinh`, `cosh`, `atanh`, `exp2` and `erfc`.
- **An array divided by a scalar**: Native code rounds correctly. XLA multiplies by the reciprocal,
  and can be an ulp away.
- **`log1p` near -0.4, `cbrt` of huge or tiny numbers**: Native code is within 2 ulp. XLA is up to
  about 120 ulp off.
- **Subnormal numbers**: Native code keeps them. XLA takes them for 0, so that `x ** -2` overflows a
  little earlier.
- **Signs**: That of a NaN may differ, and that of a zero from `min`, `max` or a sum.

The fuzzer chains random primitives into programs, runs them natively on ordinary and extreme
values, and checks each step against XLA. It prints each fault with the seed that repeats it, and
exits with 1 if there was any. `python -m tests.fuzz` runs 100,000 programs or an hour, and `make
test` a short round with every supported primitive.

## Cache and threads

- **`UBF_GYM_CACHE`**: Where compiled code is kept, and for a day the backups that subprocesses
  share; by default the user's cache folder. It is safe to delete.
- **`UBF_GYM_THREADS`**: Threads per batch, and the benchmark's processes; by default one per core.

Cached code is keyed by its IR, the CPU, the compiler's options, the versions of llvmlite and LLVM,
and the source of the two modules that drive LLVM, so a change to a pass or a guard is a miss too.
It carries a checksum. The folder is used only if no other user can write to it. Any trouble with it
just means compiling again.

## JAX's private functions

Two are used, neither at import. The tests on the lowest and the newest JAX fail if either moves.

- **Refusing an index out of bounds in your functions**: The public option
  `jax_check_static_indices` affects every thread. In a JAX without the private function, that
  option is on while yours are traced. If it is gone too, a `SafetyWarning` says so.
- **Asking before a fork whether XLA has started**: Each public way would start it. In a JAX without
  the private one, XLA is taken to have started: a forked child that needs it raises, and native
  code works.
"""
