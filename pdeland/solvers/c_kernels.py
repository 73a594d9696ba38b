"""Small C kernels, compiled on first use. Each has a plain path in NumPy as its test."""

import functools
import importlib.util
import os
import re
import sysconfig
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import cffi
import numpy as np
from dolfinx import jit

# Takes a function's name and its arguments, with contiguous arrays in place of pointers.
type Kernels = Callable[..., None]

_POINTERS = {np.dtype(np.int32): "int[]", np.dtype(float): "double[]"}


@functools.cache
def compiled(source: str, **sizes: int) -> Kernels | None:
    """Load the functions from the cache of forms, or compile them there. None if that fails.

    Args:
        source: C functions that return void.
        sizes: Constants for them, which let the compiler unroll their loops.
    """
    headers = "".join(f"{header};\n" for header in re.findall(r"void \w+\([^)]*\)", source))
    source = f"enum {{{', '.join(f'{k} = {v}' for k, v in sizes.items())}}};\n{source}"
    name, cache = f"pdeland_kernel_{zlib.crc32(source.encode()):x}", jit.get_options()["cache_dir"]
    path = Path(cache, name + sysconfig.get_config_var("EXT_SUFFIX"))
    try:
        if not path.exists():
            builder = cffi.FFI()
            builder.cdef(headers)
            builder.set_source(name, source, extra_compile_args=["-O3", "-fno-math-errno"])
            path.parent.mkdir(parents=True, exist_ok=True)
            # Other processes see a whole file or none.
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                os.replace(builder.compile(tmpdir=folder), path)
        if not (spec := importlib.util.spec_from_file_location(name, path)):
            return None
        module = importlib.util.module_from_spec(spec)
    except (OSError, ImportError, cffi.VerificationError):
        return None

    def pointer(a: object) -> object:
        return module.ffi.from_buffer(_POINTERS[a.dtype], a) if isinstance(a, np.ndarray) else a

    return lambda function, *arguments: getattr(module.lib, function)(*map(pointer, arguments))
