"""The sanitizer's case: launch every kernel of the package on small inputs, and check the results."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import sgdlm
from sgdlm.engines.checks import check_engine
from sgdlm.engines.cuda.engine import CudaEngine
from sgdlm.engines.cuda.launcher import Launcher, kernel_names, read_source
from sgdlm.smc.cuda.checks import check_particles
from sgdlm.smc.cuda.engine import CudaParticles


def main() -> None:
    # Within a block of CuPy's pool, memcheck cannot see where one array ends.
    import_module("cupy").cuda.set_allocator(None)
    launch, launched = Launcher.__call__, set()

    def noted(launcher: Launcher, name: str, *arguments: Any, **options: Any) -> None:
        launched.add(name)
        launch(launcher, name, *arguments, **options)

    with patch.object(Launcher, "__call__", noted):
        engine = CudaEngine()
        check_engine(engine, engine.description)
        check_particles(CudaParticles())
    sources = Path(sgdlm.__file__).parent.rglob("*.cu")
    kernels = {name for source in sources for name in kernel_names(read_source(source))}
    if missed := kernels - launched:
        sys.exit(f"these kernels were never launched: {', '.join(sorted(missed))}")
    print(f"launched all {len(kernels)} kernels")


if __name__ == "__main__":
    main()
