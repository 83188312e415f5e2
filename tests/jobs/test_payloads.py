import weakref

import numpy as np
import pytest

from service.jobs import payloads

MATRIX = np.random.default_rng(1).normal(size=(50, 6))
VIEWS = {
    "whole": MATRIX,
    "transposed": MATRIX.T,
    "column": MATRIX[:, 2],
    "backwards": MATRIX[::-2, 1:4],
    "of columns": np.asfortranarray(MATRIX)[3:9],
    "empty": MATRIX[:0],
}


@pytest.mark.parametrize("name", VIEWS)
def test_an_array_arrives_with_its_strides(name):
    label, packed = payloads.pack(len, VIEWS[name])
    _, arrived = payloads._unpack(label, packed, keep=1)
    np.testing.assert_array_equal(arrived, VIEWS[name])
    if arrived.size:
        assert arrived.strides == VIEWS[name].strides
        assert np.shares_memory(arrived, packed)


def test_a_payload_at_an_odd_address_gives_aligned_arrays():
    label, packed = payloads.pack(len, MATRIX)
    shifted = np.concatenate([packed[:1], packed])[1:]
    assert payloads._unpack(label, shifted, keep=1)[1].flags.aligned


def test_a_worker_keeps_the_payload_but_not_joblibs_mapping(tmp_path):
    label, packed = payloads.pack(lambda matrix, index: {"row": matrix[index]}, MATRIX)
    np.save(tmp_path / "packed.npy", packed)
    mapped = np.load(tmp_path / "packed.npy", "c")
    assert np.array_equal(payloads.of_file(label, mapped, 1)[1]["row"], MATRIX[1])
    watched = weakref.ref(mapped)
    del mapped
    assert watched() is None
    assert label.token in payloads._Unpacked.by_token


def test_a_worker_of_another_release_refuses(monkeypatch):
    label, packed = payloads.pack(len, MATRIX)
    monkeypatch.setattr("service.__version__", "99")
    with pytest.raises(RuntimeError, match="another release"):
        payloads.compute(label, packed, 0, keep=1)
