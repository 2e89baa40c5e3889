"""The batches that a lake gives."""

import numpy as np
import pyarrow as pa

from dask_mscle.lake import Batch


def test_the_parts_of_a_batch_keep_their_positions_and_deletes():
    positions = np.arange(100, 110)
    batch = Batch(pa.record_batch({"position": positions}), None, 100, positions % 3 > 0)
    found = []
    for part in batch.cut(4):
        data, places = part.live_rows()
        assert data["position"].to_pylist() == (part.first_row + places).tolist()
        found += data["position"].to_pylist()
    assert found == [100, 101, 103, 104, 106, 107, 109]
