"""Put the fake CuPy in place, so that the CUDA engine runs unchanged on the CPU. Also a Dask preload."""

import shutil
import sys
from contextlib import contextmanager

import pytest

from sgdlm.engines.cuda import device, presence
from sgdlm.engines.cuda.engine import SOURCES
from tests.engines.cuda.fake_cupy import FakeCupy


def _patch(patcher, **options):
    cupy = FakeCupy(**options)
    patcher.setitem(sys.modules, "cupy", cupy)
    patcher.setattr(device, "_has_driver", lambda: True)
    patcher.setattr(presence, "_gpu_present", lambda: False)  # A real card has no say here.
    return cupy


def install(**options):
    """For the rest of this process."""
    return _patch(pytest.MonkeyPatch(), **options)


@contextmanager
def emulated(**options):
    """An engine made inside stays emulated afterwards."""
    with pytest.MonkeyPatch.context() as patcher:
        yield _patch(patcher, **options)


def sources_with(folder, name, sound, faulty):
    """Copies of the engine's sources in `folder`, with a fault planted in the file of that name."""
    copies = [folder / source.name for source in SOURCES]
    for source in SOURCES:
        shutil.copy(source, folder)
    text = SOURCES[0].with_name(name).read_text()
    assert text.count(sound) == 1
    (folder / name).write_text(text.replace(sound, faulty))
    return copies


def dask_setup(worker):
    install()
