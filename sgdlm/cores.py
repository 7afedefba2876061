"""How many cores there are to use."""

from sgdlm.errors import InputError

try:
    from dask.system import cpu_count
except ValueError as error:  # Dask reads its settings as it is imported.
    raise InputError(f"cannot read Dask's settings: {error}") from error


def usable_cores() -> int:
    """Count the cores that this process may run on, or its container's CPU quota if that is less."""
    return cpu_count()
