import json

import numpy as np
import pytest
from zarr.codecs import ZstdCodec

from sgdlm.inputs.status import Status
from sgdlm.store.chunks import empty_array
from sgdlm.store.metadata import CHUNK_KEYS, chunk_shape_of, new_array, to_json
from sgdlm.store.schema import DECLARED


def test_json_is_laid_out_as_by_the_standard_library():
    scalars = [0, -(2**70), Status.JUMP, 0.1, np.float64(1e300), np.nan, -np.inf, True, False, None]
    texts = ["", 'a "b"\n\\ {[,]}: é 𝛾']
    document = {"z": scalars, "é\n": texts, "": {}, "A": [[], {}, [[1], {"b": (2, 3), "a": {"c": []}}]]}
    assert to_json(document) == json.dumps(document, indent=1, sort_keys=True).encode()


@pytest.mark.parametrize("name", DECLARED)
def test_an_array_is_described_as_zarr_would(name):
    variable = DECLARED[name]
    array = empty_array(name, [3] * len(variable.dims), variable.attrs)
    by_zarr = new_array(
        shape=[0] + [3] * (len(variable.dims) - 1),
        chunks=tuple(chunk_shape_of(array)),
        dtype={"object": "string", "datetime64[ns]": "int64"}.get(variable.dtype, variable.dtype),
        fill_value=np.int64(variable.fill) if variable.holds_times else variable.fill,
        compressors=ZstdCodec(level=1, checksum=True),
        chunk_key_encoding=CHUNK_KEYS,
        dimension_names=variable.dims,
        attributes=array["attributes"],
    )
    assert to_json(array) == to_json(by_zarr)
