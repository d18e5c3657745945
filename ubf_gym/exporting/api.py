"""`export`, as users call it."""

import re
from pathlib import Path


def export(
    env: object,
    folder: str | Path,
    policy: object = None,
    target: str | None = None,
    *,
    cpu: str | None = None,
    prefix: str = "ubf",
) -> Path:
    """Write an environment's filter, and a policy, as a C header and an object file.

    The code needs libm alone, and has no heap and no globals. Beside `ubf.h` and `ubf.o` lie
    `main.c` and its test vectors, which check the build on the target. Nothing is written unless
    all of it can be, and no file is replaced that you have made or changed. Returns the folder.

    Args:
        env: One under `UBFSafetyFilter` or `shield(twin=False)`, or a vector of them. Its present
            state and parameters become the example's. It is reset if it never was, and not stepped.
        folder: Where to write.
        policy: A stable-baselines3 model with an MLP, a `Run`, or a function of the flat
            observation in `jax.numpy`. A model's `VecNormalize` is folded in.
        target: An LLVM triple, such as "aarch64-linux-gnu" or "thumbv7em-none-eabihf". By default
            the code is for this very processor.
        cpu: The processor as LLVM names it, such as "cortex-m7" or "x86-64-v3".
        prefix: Begins the name of each file, function and macro, so that filters can be combined.
    """
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", prefix)):
        raise ValueError(
            f"prefix={prefix!r} cannot begin a name in C. Give up to 64 letters, digits and "
            "underscores, a letter first."
        )
    # Importing the package stays quick without the wrappers.
    from ubf_gym.exporting import files, folders, origin
    from ubf_gym.runtime.library import options_for

    found, folder = origin.of(env), Path(folder)
    folders.require_free(folder, files.names(prefix))
    folders.write(folder, files.contents(found, policy, options_for(target, cpu), prefix))
    return folder
