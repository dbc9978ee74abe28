"""Whether a keyword argument is shared by the agents, or holds a value for each.

Keywords are shared. Only one that could be split n ways is in doubt, such as a mask [n, length].
A trial on a copy of one agent settles that, and where the module takes both, the batch's shape.
"""

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .values import PLAIN, Each, Shared, leaves, mapped, marked, part_of

_REMEDY = "Say which with Agents.shared(value) or Agents.each(value)"


class Keywords:
    """Marks keyword arguments, and remembers the outcome of each trial."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._split: dict[Any, tuple[str, ...]] = {}

    def marked(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], model: Callable[[], nn.Module]
    ) -> dict[str, Any]:
        """The keywords as `values.marked` gives them. `model` makes a copy of agent 0."""
        if isinstance(edges := kwargs.get("edge_index"), Tensor):
            # PyG's layers take a stack of them without complaint, so a trial would not tell.
            kwargs = {**kwargs, "edge_index": Each(edges) if edges.dim() == 3 else Shared(edges)}
        doubtful = [name for name, value in kwargs.items() if self._divisible(value)]
        if not doubtful:
            return self._reading(kwargs, ())
        pattern = tuple(
            tuple(size == self._n for size in leaf.shape)
            for leaf in leaves((args, kwargs))
            if isinstance(leaf, Tensor)
        )
        batched = _like_the_batch(args, kwargs, doubtful)
        key = tuple(kwargs), tuple(doubtful), batched, pattern
        if key not in self._split:
            self._split[key] = self._settle(args, kwargs, doubtful, batched, model)
        return self._reading(kwargs, self._split[key])

    def _divisible(self, value: Any) -> bool:
        if isinstance(value, Each | Shared) or all(isinstance(v, PLAIN) for v in leaves(value)):
            return False
        try:
            return not all(isinstance(leaf, Shared) for leaf in leaves(marked(value, self._n)))
        except ValueError:
            return False

    def _reading(self, kwargs: dict[str, Any], split: tuple[str, ...]) -> dict[str, Any]:
        return {
            name: marked(value, self._n)
            if name in split or isinstance(value, Each | Shared)
            else Shared(value)
            for name, value in kwargs.items()
        }

    def _settle(
        self,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        doubtful: list[str],
        batched: frozenset[str],
        model: Callable[[], nn.Module],
    ) -> tuple[str, ...]:
        counts = range(len(doubtful) + 1)
        splits = [split for count in counts for split in itertools.combinations(doubtful, count)]
        likely = [split for split in splits if batched <= set(split)]
        fitting, failure = {}, None
        for candidates in (likely, [split for split in splits if split not in likely]):
            for split in candidates:
                try:
                    fitting[split] = _trial(model(), (args, self._reading(kwargs, split)))
                except Exception as error:
                    failure = failure or error
            if fitting:
                break
        else:
            assert failure is not None
            raise failure
        if len(fitting) == 1:
            return next(iter(fitting))
        names = ", ".join(name for name in doubtful if len({name in s for s in fitting}) > 1)
        doubt = (
            f"The leading size of the keyword {names} is {self._n}, the number of agents, and the "
            "module takes it both whole and split among them"
        )
        # As with a mask [length, length] when the length happens to be n.
        sizes = {size for x in leaves(part_of(args, 0)) for size in getattr(x, "shape", ())}
        alike = all(shapes == fitting.get(()) for shapes in fitting.values())
        if not (alike and (self._n in sizes or self._n == 1)):
            raise ValueError(f"Expected a keyword with one meaning. {doubt}. {_REMEDY}")
        if self._n > 1:
            warnings.warn(f"{doubt}. It is shared. {_REMEDY}", stacklevel=2)
        return ()


def _like_the_batch(
    args: tuple[Any, ...], kwargs: dict[str, Any], doubtful: list[str]
) -> frozenset[str]:
    """The keywords that begin with the sizes [n, batch] of the agents' own inputs."""
    shapes = {name: kwargs[name].shape for name in doubtful if isinstance(kwargs[name], Tensor)}
    own = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Each)]
    inputs = [(len(each), *getattr(each[0], "shape", ())) for each in own]
    inputs += [leaf.shape for leaf in leaves(args) if isinstance(leaf, Tensor)]
    if not inputs and shapes:  # Then the batch itself is among the keywords.
        inputs = [max(shapes.values(), key=len)]
    starts = {tuple(shape[:2]) for shape in inputs if len(shape) > 1}
    # A square one may well be one mask or matrix for all, unless its name says otherwise.
    return frozenset(
        name
        for name, shape in shapes.items()
        if shape[:2] in starts and (shape[2:] or not shape[0] == shape[1] > 1 or name == "labels")
    )


def _trial(model: nn.Module, inputs: Any) -> list[Any]:
    """The shapes of agent 0's output. The inputs and the random state are left as they are."""

    def own(leaf: Any) -> Any:
        return leaf.clone() if isinstance(leaf, Tensor) else copy.copy(leaf)

    args, kwargs = mapped(own, part_of(inputs, 0))
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [getattr(leaf, "shape", None) for leaf in leaves(model(*args, **kwargs))]
