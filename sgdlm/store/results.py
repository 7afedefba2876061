"""A finished Dataset as a Zarr store of its own."""

import tempfile
import warnings
from pathlib import Path

import xarray as xr

from sgdlm.errors import InputError
from sgdlm.store.durable import PARTIAL, sync_to_disk, sync_tree
from sgdlm.store.root import StorePath, is_vacant, local_path


def vacant_path(path: StorePath) -> Path:
    """Call this before long work too, so that a refusal comes first."""
    target = local_path(path)
    if not is_vacant(target):
        raise InputError(f"{target} already exists. Give a new path.")
    if not next(parent for parent in target.resolve().parents if parent.exists()).is_dir():
        raise InputError(f"{target} lies under a file. Give a path in a folder.")
    return target.resolve()


def read_results(path: StorePath) -> xr.Dataset:
    try:
        return xr.open_zarr(local_path(path), chunks=None, consolidated=True).load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} cannot be read ({error!s:.80}). Give the --out of an earlier run."
        ) from None


def write_results(results: xr.Dataset, path: StorePath) -> None:
    """The store appears whole or not at all, and replaces nothing but an empty folder."""
    target = vacant_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Zarr v3 specifies only strings of variable length.
    texts = {name: each.astype(object) for name, each in results.variables.items() if each.dtype.kind == "U"}
    with tempfile.TemporaryDirectory(PARTIAL, f".{target.name}.", target.parent) as folder:
        draft = Path(folder, "results")
        with warnings.catch_warnings():
            # xarray warns every reader of a store without it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            results.assign(texts).to_zarr(draft, zarr_format=3, consolidated=True)
        sync_tree(draft)
        vacant_path(target)
        draft.rename(target)  # Fails, if something has arrived there since.
    sync_to_disk(target.parent)
