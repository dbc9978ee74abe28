"""The machine against torch, one operation at a time, on awkward numbers and strides."""

from math import inf, nan

import pytest
import torch

from dwda_torch.graphs.matrix import Matrix, product
from dwda_torch.sensors.native import machine
from dwda_torch.sensors.native.lowering import Recorder
from dwda_torch.sensors.native.program import Program
from dwda_torch.sensors.native.tape import Tape, Unsupported

ORDER, OFFSETS = torch.tensor([5, 0, 0, 3]), torch.tensor([0, 1, 4])
SCOPE = {
    "torch": torch,
    "ORDER": ORDER,
    "OFFSETS": OFFSETS,
    "sparse": lambda y, w: product(y, Matrix(OFFSETS, None, ORDER, w.contiguous())),
}
# a and b are [6, 40] with NaN, infinities and ties; c is finite.
EXPRESSIONS = """
a + b; a - 2; 3 - a; a * b; a / b; torch.add(a, b, alpha=3); torch.sub(a, c, alpha=2); 1 / a
a.addcmul(b, c, value=-2); a.addcdiv(b, c); c.lerp(2 * c, c); c.lerp(-c, 0.3)
a.abs(); -a; c.sign(); a.sqrt(); a.rsqrt(); a.exp(); a.log(); a.floor(); a**2; a**-2; a**3; 2**c
a.minimum(b); a.maximum(b); a.fmin(b); a.fmax(b); a.clamp(-1, 1); a.clamp(max=b); a.clamp_min(0)
a.clamp_max(c); a.clamp(b, c); a.nan_to_num(); a.nan_to_num(1, 2, 3)
a.clone().nan_to_num_(posinf=0); a.index_add(0, ORDER, c[:4]); torch.zeros_like(a) + a.new_ones(1)
a == b; a != b; a < b; a <= 0; a > b; a >= b; a.isnan(); a.isfinite(); a.bool(); (3 * c).long()
(a > 0) & (b > 0); (a > 0) | (b > 0); (a > 0) ^ (b > 0); ~(a > 0); (a > 0) + (b > 0); (a > 0) * 2.0
a.logical_or(b); a.logical_not(); a.where(b > 0, c); a.where(b > 0, 7); a.masked_fill(b > 0, 7)
a.sum(0); c.sum(); c.sum(-1, keepdim=True); a.amin(1); a.amax(0); (a > 1).any(0); (a > -2).all(1)
c.cumsum(0); c.cumsum(1); a.sort(dim=1, stable=True)[0]; a.sort(dim=1, stable=True)[1]
a.sort(dim=0, stable=True)[1]; a.gather(1, c.sort(dim=1, stable=True)[1][:4, :3])
a.index_select(0, ORDER); a.index_select(1, ORDER); a[ORDER.view(2, 2)]
a.index_copy(1, ORDER[:2], b[:, :2]); torch.cat([a, b > 0], 1); torch.stack([a, b], -1)
torch.segment_reduce(a[:4], "sum", offsets=OFFSETS, unsafe=True); sparse(c, c[0, :4])
torch.segment_reduce(a[:4], "min", offsets=OFFSETS, unsafe=True)
torch.segment_reduce(a[:4], "max", offsets=OFFSETS, unsafe=True); torch.full_like(a, 4).add_(b)
c.view(6, 5, 8) @ c.view(6, 8, 5); c.view(2, 3, 2, 4, 5).permute(3, 1, 4, 0, 2) * c[0, :2]
"""


def inputs(seed):
    random = torch.Generator().manual_seed(seed)
    values = torch.randn(3, 6, 40, generator=random, dtype=torch.float64)
    odd = torch.tensor([nan, inf, -inf, 0, 1], dtype=torch.float64)
    picks = torch.randint(15, (2, 6, 40), generator=random)
    values[:2] = odd[picks.clamp(max=4)].where(picks < 5, values[:2])
    return values


def evaluated(expression, values):
    result = eval(expression, {**SCOPE, **dict(zip("abc", values, strict=True))})
    return result.double().clone(memory_format=torch.contiguous_format)


def compiled(expression):
    if machine.built() is None:
        pytest.skip("needs a C compiler")
    values, tape = inputs(0), Tape([])
    with Recorder(tape):
        result = evaluated(expression, values)
    return Program(tape, values, result, [], 0)


@pytest.mark.parametrize("line", EXPRESSIONS.strip().splitlines())
def test_an_operation_recorded_on_some_numbers_is_right_on_others(line):
    rows = torch.stack([inputs(1), inputs(2)])
    for expression in line.split("; "):
        expected = torch.stack([evaluated(expression, values) for values in rows])
        results = torch.empty_like(expected)
        compiled(expression).run(rows, results)
        options = {"rtol": 1e-13, "atol": 1e-13, "equal_nan": True, "msg": expression}
        torch.testing.assert_close(results, expected, **options)


@pytest.mark.parametrize(
    "expression",
    [
        "a if c.sum() > 0 else b",
        "a * c.sum().item()",
        "a[c > 0]",
        "c.sin()",
        "c.div(2, rounding_mode='floor')",
        "c.half() * 2",
        "ORDER.add_(0)",
    ],
)
def test_what_a_tape_cannot_repeat_is_refused(expression):
    with pytest.raises(Unsupported):
        compiled(expression)


def test_an_index_out_of_range_raises():
    program = compiled("a.gather(0, (c[:1] / 100).abs().long())")
    with pytest.raises(IndexError):
        program.run(inputs(1) * 1e6, torch.empty(1, 40, dtype=torch.float64))
