"""Build a CUDA source with g++ and shim.hpp, and call its kernels."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

from sgdlm.engines.cuda.launcher import kernel_names

# A library's shared memory and thread indices are static.
_ONE_LAUNCH = threading.Lock()
_DYNAMIC_SHARED = re.compile(r"extern __shared__ (\w+) (\w+)\[\];")
_LAUNCH_BOUNDS = re.compile(r"__launch_bounds__\((\w+).*?\) (\w+)\(")


def _cache_folder():
    folder = Path(tempfile.gettempdir()) / f"sgdlm-shim-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of your own")
    return folder


def build(source, sanitizer=None):
    """The path of the library, which is kept on disk under a digest of all that goes into it."""
    bounds = {name: threads for threads, name in _LAUNCH_BOUNDS.findall(source)}
    exports = [f"EXPORT_KERNEL({name}, {bounds.get(name, 1024)})" for name in kernel_names(source)]
    source = _DYNAMIC_SHARED.sub(r"\1* \2 = (\1*)shim::dynamic_shared;", source)
    text = "\n".join([Path(__file__).with_name("shim.hpp").read_text(), source, *exports, ""])
    flags = ["-std=c++20", "-shared", "-fPIC", "-fno-strict-aliasing", "-Wl,-Bsymbolic"]
    flags += ["-O1", f"-fsanitize={sanitizer}"] if sanitizer else ["-O2"]
    flags += ["-fcf-protection=none"]  # A shadow stack would refuse the fibers' jumps.
    flags += ["-fno-gnu-unique"]  # Otherwise a kernel's sizes would all share the first one's static arrays.
    library = _cache_folder() / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            fresh = Path(folder) / library.name
            command = ["g++", *flags, "-x", "c++", "-", "-o", fresh]
            # The compiler must not inherit a sanitizer's runtime.
            subprocess.run(command, input=text.encode(), env=os.environ | {"LD_PRELOAD": ""}, check=True)
            fresh.replace(library)
    return library


@cache
def _load(source, sanitizer):
    return ctypes.CDLL(str(build(source, sanitizer)))


class Kernel:
    def __init__(self, source, sanitizer, name):
        library, text = _load(source, sanitizer), ctypes.create_string_buffer(4096)
        library[f"signature_of_{name}"](text)
        # The parameters' types as the compiler sees them, such as ["i4", "f8*", "const:f4*"].
        self.signature = text.value.decode().split()
        self.most_threads = library[f"most_threads_of_{name}"]()
        self._name, self._launch = name, library[f"launch_{name}"]

    def launch(self, blocks, threads, shared_bytes, values):
        """`values` are arrays that each hold one argument."""
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        with _ONE_LAUNCH:
            converged = self._launch(blocks, threads, shared_bytes, addresses)
        assert converged, f"{self._name}: only some threads of a block reached a barrier"
