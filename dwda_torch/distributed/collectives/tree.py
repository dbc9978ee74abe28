"""The weighted mean of all ranks' values, summed up a spanning tree and sent down it again.

An attempt has four parts. The ranks flood what they know, which builds the tree and finds the
tensors that differ; sums go up; the result comes down; and they flood whether anybody lacks it, as
when its parent has died. If so, all try again. News that is still spreading after as many steps as
there are ranks would have passed through one of them twice. So after a flood, ranks that are still
connected know the same, whoever has died meanwhile.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .call import Call, Letter
from .values import Values, has_mean, packed, unpacked


class Result(NamedTuple):
    #: The ranks that it was taken over, in order.
    ranks: list[int]
    #: Their total weight.
    weight: float
    #: A value for each tensor that differed; of no use if the weight is zero.
    values: list[Tensor]


class _Tree(NamedTuple):
    parent: int | None
    children: list[int]
    #: The numbers of the tensors that are not the same on all ranks. Only those travel.
    differing: list[int]


def combine(call: Call, rank: int, size: int, values: Values, weight: float | None) -> Result:
    """Give `values` the weighted mean, or for no weight the lowest live rank's values."""
    while True:
        tree = _survey(call, rank, size, values, "broadcast" if weight is None else "average")
        if weight is None:
            own = Result([rank], float(tree.parent is None), values.first(tree.differing))
        else:
            own = Result([rank], weight * int(values.sound.sum()), values.mean(tree.differing))
        result = _spread(call, tree, _gather(call, tree, own))
        failed = result is None
        for _ in range(size):
            failed = any(call.trade(failed).values()) or failed
        if result is not None and not failed:
            if result.weight:
                values.write(tree.differing, result.values)
            return result


def _survey(call: Call, rank: int, size: int, values: Values, name: str) -> _Tree:
    """The root is the lowest rank, and a rank's parent the neighbour that first told it of that."""
    purpose = f"{name} on {values.layout}"
    differing, disputes = set(values.uneven), set()
    for other, (theirs, digests) in call.trade([purpose, values.digests]).items():
        if theirs == purpose:
            differing |= {k for k, each in enumerate(digests) if each != values.digests[k]}
        else:
            sides = sorted([(rank, purpose), (other, theirs)])
            disputes.add(", but ".join(f"rank {who} called {what}" for who, what in sides))

    root, parent = rank, None
    for _ in range(size):
        heard = call.trade([root, sorted(differing), sorted(disputes)[:1]])
        for other, (their_root, their_differing, their_disputes) in heard.items():
            if their_root < root:
                root, parent = their_root, other
            differing.update(their_differing)
            disputes.update(their_disputes)
    if disputes:
        raise ValueError(
            f"The ranks disagree: {min(disputes)}. Make the same calls in the same order on all, "
            "with the same shapes and types"
        )
    children = [other for other, theirs in call.trade(parent).items() if theirs == rank]
    return _Tree(parent, children, sorted(differing))


def _gather(call: Call, tree: _Tree, own: Result) -> Result:
    """The result over this rank's subtree, which its parent is sent."""
    call.advance()
    for letter in call.receive(tree.children).values():
        own = _merged(own, _read(letter, own.values))
    if tree.parent is not None:
        call.send(_written(own), [tree.parent])
    return own


def _spread(call: Call, tree: _Tree, subtree: Result) -> Result | None:
    """The root's result, or None if it does not come."""
    call.advance()
    if tree.parent is None:
        letter = _written(subtree)
    else:
        letter = call.receive([tree.parent]).get(tree.parent, Letter(None))
    call.send(letter, tree.children)
    return None if letter.header is None else _read(letter, subtree.values)


def _merged(a: Result, b: Result) -> Result:
    """What has no mean, such as a count of batches, stays as it is nearer the root."""
    ranks, weight = sorted(a.ranks + b.ranks), a.weight + b.weight
    if not (a.weight and b.weight):
        return Result(ranks, weight, a.values if a.weight else b.values)
    means = [
        # Entries that agree stay exactly as they are, infinite ones too.
        torch.where(x == y, x, x * (a.weight / weight) + y * (b.weight / weight))
        if has_mean(x)
        else x
        for x, y in zip(a.values, b.values, strict=True)
    ]
    return Result(ranks, weight, means)


def _written(result: Result) -> Letter:
    return Letter([result.ranks, result.weight], packed(result.values) if result.weight else b"")


def _read(letter: Letter, like: list[Tensor]) -> Result:
    ranks, weight = letter.header
    return Result(ranks, weight, unpacked(letter.data, like) if weight else like)
