import pytest

from sgdlm.engines.cpu.engine import CpuEngine


@pytest.fixture(params=["cpu"])
def engine(request):
    """Each tuned engine in turn."""
    return {"cpu": CpuEngine}[request.param]()
