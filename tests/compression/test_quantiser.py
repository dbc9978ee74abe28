import numpy as np
import pytest
import torch

from dwda_torch.network.compression.quantiser import decode, encode


def encoded(row, bits):
    return encode(lambda columns: row[columns].clone(), len(row), bits)


def through(row, bits, dtype=None):
    spacing, packed = encoded(row, bits)
    return decode(spacing.to(dtype or row.dtype), packed, bits, len(row), None)


@pytest.mark.parametrize("width", [1, 3, 64, 65, 70_000])
@pytest.mark.parametrize("bits", [1, 2, 8])
def test_each_entry_goes_to_the_nearest_level_of_its_run(width, bits):
    row = torch.randn(width, generator=torch.Generator().manual_seed(width), dtype=torch.float64)
    for run, found in zip(row.split(64), through(row, bits).split(64), strict=True):
        spacing = {1: 2 * run.abs().mean(), 2: run.square().mean().sqrt(), 8: run.abs().max() / 127}
        levels = (np.arange(2**bits) - (2**bits - 1) / 2) * spacing[bits].bfloat16().item()
        nearest = np.abs(run.numpy()[:, None] - levels).min(1)
        assert np.isin(found, levels).all()
        np.testing.assert_allclose((run - found).abs(), nearest, atol=1e-12)


@pytest.mark.parametrize("bits", [1, 2, 8])
def test_the_size_the_units_and_the_precision(bits):
    row = torch.randn(6400, generator=torch.Generator().manual_seed(0))
    assert sum(part.nbytes for part in encoded(row, bits)) * 8 / 6400 == bits + 0.25
    assert torch.equal(through(row * 2.0**-40, bits), through(row, bits) * 2.0**-40)
    assert torch.equal(through(row, bits, torch.float64), through(row, bits).double())
    assert not through(torch.zeros(70), bits).any()
