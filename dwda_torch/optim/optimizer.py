"""Distributed Weighted Dual Averaging as a torch optimizer."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..checkpoint import FORMAT, copied
from ..constraints import Constraint
from ..network import Network, connect
from ..network.mixing import DualMixing
from ..weights import Trust, WeightRule
from . import migration, options, saved
from .flat import sum_dtype
from .groups import Groups


class _Unset(float):
    """A default that can be told from the same number given by a user."""


_DEFAULT_LR = _Unset(options.default_lr("adagrad"))


class DWDA(Optimizer):
    """Algorithm 1 of Hosseini, Chapman and Mesbahi, "Online Distributed Optimization on Dynamic
    Networks". Row i of every parameter belongs to agent i, and a step is one round:

        y_i = sum_j P_ij y_j + lr * g_i
        x_i = argmin over X of <y_i, x> + sqrt(t) * psi(x)

    psi is centred on the parameters at the first step. `schedule="sqrt"`, `weights=DOA(beta)`,
    `lr=k` and a zero start give the paper's method exactly.

    Args:
        params: Tensors, named tensors or groups. A group may set every option but `weights`
            and `bits`.
        graph: An `edge_index`, a PyG `Data`, a networkx graph, `distributed.Peers`, or a schedule
            such as `graphs.LinkLoss`: any function from the round's number to its links.
        lr: Scales the incoming gradient. Under "adagrad" it is the length of the first step.
            By default 0.5, and 0.001 under "adam".
        schedule: "sqrt" as above; "constant" without the sqrt(t); "adagrad", which divides each
            gradient by the root of the network's summed squared gradient norms; or "adam", which
            puts Adam's direction in its place, for neural networks.
        weights: The rule that gives P; `Trust()` by default.
        constraint: The set X, for each agent's whole vector in a group.
        discount: In (0, 1]; the share of the past that a round keeps, to follow a moving optimum.
        average: Whether to keep the running average, which costs one copy of the parameters.
        betas, eps: As in `torch.optim.AdamW`, for "adam".
        local_moments: Under "adam", do not mix the second moments. That halves the traffic, and
            biases the result if the agents' data differ.
        momentum, nesterov: As in `torch.optim.SGD`, for the other schedules.
        weight_decay: Decoupled, as in `torch.optim.AdamW`.
        maximize: Whether to climb the objective.
        exact: Adds an integrator to each link, so that agents whose data differ agree on the
            optimum even with a constant step. It needs symmetric weights and two-way links,
            and costs one copy of an agent's parameters for each link.
        bits: 1 or 2 send a row as a difference of so many bits a parameter, for slow links. It
            needs two-way links, and costs one copy of an agent's parameters for each partner.
        l1: Adds l1 * |x|_1 to the mean loss, so that entries of x become exactly zero.
    """

    def __init__(
        self,
        params: ParamsT,
        graph: Any,
        *,
        lr: float = _DEFAULT_LR,
        schedule: str = "adagrad",
        weights: WeightRule | None = None,
        constraint: Constraint | None = None,
        discount: float = 1.0,
        average: bool = True,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        local_moments: bool = False,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        exact: bool = False,
        bits: int | None = None,
        l1: float = 0.0,
    ) -> None:
        self._lr_given, self._averaged = lr is not _DEFAULT_LR, False
        self._betas = betas
        defaults = {
            "lr": lr if self._lr_given else options.default_lr(schedule),
            "schedule": schedule,
            "constraint": constraint,
            "discount": discount,
            "average": average,
            "eps": eps,
            "local_moments": local_moments,
            "momentum": momentum,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "exact": exact,
            "l1": l1,
        }
        # OneCycleLR and CyclicLR cycle `betas` if the defaults have it, and `momentum` if not.
        super().__init__(params, {**defaults, "betas": betas} if schedule == "adam" else defaults)
        every = self._parameters()
        if not every:
            raise ValueError("Expected at least one parameter (got only empty groups)")
        if all(
            (group["schedule"] == "adam") == (schedule == "adam") for group in self.param_groups
        ):
            options.warn_of_ignored({**defaults, "betas": betas}, schedule)
        first = next((param for param in every if param.requires_grad), every[0])
        n = first.size(0) if first.dim() else None
        rule = Trust() if weights is None else weights
        network = connect(graph, n, rule, first.device, sum_dtype(every))
        network.product = DualMixing().mix
        if bits is not None:
            network.compress(bits)
        self._groups = Groups(network)
        for group in self.param_groups:
            self._groups.check(group)
        saved.reserve_place(self.param_groups)
        network.agree(saved.layout(self.param_groups))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, at any time. Its clock starts at its first step."""
        given = dict(param_group) if isinstance(param_group, dict) else {}
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        group.setdefault("betas", self._betas)
        if "lr" not in given and not self._lr_given:
            group["lr"] = options.default_lr(group["schedule"])
        try:
            if "weights" in group:
                raise ValueError("All groups share one weight rule; pass weights= to DWDA itself")
            if "bits" in group:
                raise ValueError("All groups share the links; pass bits= to DWDA itself")
            options.check(group)
            if hasattr(self, "_groups"):
                self._groups.check(group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        options.warn_of_ignored(given, group["schedule"])

    def step(
        self,
        closure: Callable[[], Any] | None = None,
        *,
        losses: Tensor | None = None,
        edge_index: Tensor | None = None,
    ) -> Any:
        """Run one round.

        Args:
            closure: Computes the gradients. If it returns one loss an agent, those are `losses`.
            losses: Each agent's loss [n] at the point that gave its gradient; `DOA` needs them.
            edge_index: The links that are up in this round; by default the whole graph, or what
                its schedule gives. Links that the graph does not have are welcome.
        """
        if self._averaged:
            raise RuntimeError("Parameters hold the average inside averaged(); step outside it")
        result = None
        if closure is not None:
            with torch.enable_grad():
                result = closure()
            if losses is None and isinstance(result, Tensor) and result.numel() == self._network.n:
                losses = result.reshape(-1)
        # A round looks at values and talks to other processes, so torch.compile leaves it out.
        run = _uncompiled_round if torch.compiler.is_compiling() else DWDA._round
        run(self, losses, edge_index)
        return result

    def mixing_matrix(self) -> Tensor:
        """The P of the last step: a sparse matrix whose rows are receivers."""
        return self._network.matrix()

    @property
    def trust(self) -> Tensor:
        """Each agent's trust [n], in [0, 1]. It is one under any rule but `Trust`."""
        return self._network.trust()

    @property
    def suspicion(self) -> Tensor:
        """How unusual each agent's gradients are [n]: their size over the typical agent's, lately.

        Only `Trust(strict=True)` acts on it. It is one under any rule but `Trust`.
        """
        return self._network.trust("suspicion")

    @property
    def share(self) -> Tensor:
        """The part [n] of each agent's gradient that the last step used, in [0, 1]."""
        share = self._groups.share
        return torch.ones_like(self.trust) if share is None else share.clone()

    @property
    def bytes_sent(self) -> int:
        """The size of all messages that this process's agents have sent, on each link once.

        It is the same wherever the agents live. `Peers.bytes_sent` has what crossed processes.
        """
        return int(self._groups.bytes_sent)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, parameters hold their running average, the start included."""
        if not any(group["average"] for group in self.param_groups):
            raise RuntimeError("No running average is kept; build DWDA with average=True")
        swapped = [p for p in self._parameters() if "average" in self.state.get(p, ())]
        iterates = [param.detach().clone() for param in swapped]
        outer, self._averaged = self._averaged, True
        try:
            for param in swapped:
                param.detach().copy_(self.state[param]["average"].view(param.shape))
            yield
        finally:
            for param, iterate in zip(swapped, iterates, strict=True):
                param.detach().copy_(iterate)
            self._averaged = outer

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in plain data, which `torch.load(weights_only=True)` reads."""
        return saved.save(self, self._groups, super().state_dict)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a snapshot. Load the model's parameters too, before or after."""
        saved.load(self, self._groups, state_dict, super().load_state_dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_groups", "_lr_given", "_betas")}
        # Pickle would write a group's whole buffer once for each view of it.
        state = defaultdict(dict, copied(dict(self.state)))
        fixed = {"_averaged": False, "_format": FORMAT}
        return {**super().__getstate__(), **kept, "state": state, **fixed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # torch's loader comes here too, with the state and the groups alone.
        super().__setstate__(migration.unpickled(state) if "defaults" in state else state)

    @property
    def _network(self) -> Network:
        return self._groups.network

    def _round(self, losses: Tensor | None, edge_index: Tensor | None) -> None:
        device = self._network.device.type
        if torch.is_autocast_enabled(device):  # It would run the mixing in half precision.
            with torch.autocast(device, enabled=False):
                return self._round(losses, edge_index)
        with torch.set_grad_enabled(False):
            if not self.state and losses is None and edge_index is None and self._is_dry_run():
                self._groups.initialise(self.param_groups, self.state)
            else:
                with self._network.stepping(self._parameters):
                    self._groups.step(self.param_groups, self.state, losses, edge_index)

    def _is_dry_run(self) -> bool:
        """torch.distributed.checkpoint gets the state made by a step with zero lr and gradients."""
        return (
            self.defaults["lr"] != 0
            and all(group["lr"] == 0 for group in self.param_groups)
            and not any(p.grad is not None and p.grad.to_dense().any() for p in self._parameters())
        )

    def _parameters(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]


_uncompiled_round = torch.compiler.disable(DWDA._round)
