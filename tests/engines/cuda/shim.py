"""Build a CUDA source with g++ and shim.hpp, and call its kernels."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

from sgdlm.engines.cuda.launcher import kernel_names

# A library's shared memory and thread indices are static.
_ONE_LAUNCH = threading.Lock()


def _cache_folder():
    folder = Path(tempfile.gettempdir()) / f"sgdlm-shim-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    return folder


def build(source, sanitizer=None):
    """The path of the library, which is kept on disk under a digest of all that goes into it."""
    exports = [f"EXPORT_KERNEL({name})" for name in kernel_names(source)]
    text = "\n".join([Path(__file__).with_name("shim.hpp").read_text(), source, *exports, ""])
    flags = ["-std=c++20", "-shared", "-fPIC", "-pthread", "-fno-strict-aliasing", "-Wl,-Bsymbolic"]
    flags += ["-O1", f"-fsanitize={sanitizer}", "-DSHIM_THREADS"] if sanitizer else ["-O2"]
    library = _cache_folder() / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            fresh = Path(folder) / library.name
            subprocess.run(["g++", *flags, "-x", "c++", "-", "-o", fresh], input=text.encode(), check=True)
            fresh.replace(library)
    return library


@cache
def _load(source, sanitizer):
    return ctypes.CDLL(str(build(source, sanitizer)))


def signature(source, sanitizer, name):
    """The parameters' types as the compiler sees them, such as ["i4", "f8*", "const:f4*"]."""
    describe = _load(source, sanitizer)[f"signature_of_{name}"]
    describe.restype = ctypes.c_char_p
    return describe().decode().split()


def launch(source, sanitizer, name, blocks, threads, values):
    """`values` are arrays that each hold one argument."""
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    with _ONE_LAUNCH:
        converged = _load(source, sanitizer)[f"launch_{name}"](blocks, threads, addresses)
    assert converged, f"{name}: only some threads of a block reached a barrier"
