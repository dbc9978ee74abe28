"""Modules for the contract test. A case is a module's maker and one agent's inputs' maker."""

import collections
import dataclasses
import functools
import types

import numpy as np
import torch
import torch_geometric.nn as gnn
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

Pair = collections.namedtuple("Pair", "value extra")


@dataclasses.dataclass(frozen=True)
class Result:
    value: torch.Tensor
    extra: object = None


class Custom(nn.Module):
    """Two layers, a buffer and any plain attributes, with the given forward."""

    def __init__(self, run, **attributes):
        super().__init__()
        self.a, self.b, self.run = nn.Linear(4, 4), nn.Linear(4, 4), run
        self.register_buffer("kept", torch.ones(4))
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.run(self, x)


class SelfReferring(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Linear(4, 4), nn.Linear(4, 4)
        self.steps = [self.a, self.last, lambda x: self.b(x), functools.partial(self.scale, 2)]
        self.weights = {"a": self.a.weight}

    def last(self, x):
        return self.b(x).tanh()

    def scale(self, factor, x):
        return factor * x @ self.weights["a"]

    def forward(self, x):
        return functools.reduce(lambda x, step: step(x), self.steps, x)


class Tapped(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 4), nn.Linear(4, 4))
        self[0].register_forward_hook(self.tap)
        self[1].register_forward_pre_hook(lambda module, args: args[0] * 2)
        self[1].register_full_backward_hook(lambda module, into, out: (into[0] / into[0].norm(),))

    def tap(self, module, args, output):
        self.tapped = output

    def forward(self, x):
        return super().forward(x) + self.tapped


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


def buffer_assigned(m, x):
    m.kept = 0.5 * m.kept + x.mean(0)
    return m.a(x) * m.kept


def buffer_data_assigned(m, x):
    m.kept.data = m.kept + x.mean(0)
    return m.a(x) + m.kept


def buffer_grows(m, x):
    m.kept = torch.cat([m.kept, x[0]])
    m.register_buffer("late", x.sum(), persistent=False)
    return m.a(x) * m.kept.sum()


def edits_then_branches(m, x):
    m.kept += x.mean(0)
    y = m.a(x) + m.kept
    return y if y.sum() > 0 else -y


def edits_input_then_branches(m, x):
    x[0].mul_(2)
    return m.a(x) * x.sum().item()


def clamps_weight(m, x):
    with torch.no_grad():
        m.a.weight.mul_(0.9)
    m.b.weight.data = m.b.weight.data.clamp(-0.2, 0.2)
    return m.b(m.a(x))


def counts(m, x):
    m.calls += 1
    return m.a(x) * m.calls


def caches(m, x):
    if m.first is None:
        m.first = x.mean(0)
    return m.a(x - m.first)


def remembers(m, x):
    m.seen["inputs"].append(x.mean())
    m.record.total = m.record.total + x.sum()
    return m.a(x) * sum(m.seen["inputs"]) + m.record.total


def accumulates(m, x):
    m.total.add_(x.mean(0))
    m.array += 1
    return m.a(x) + m.total * float(m.array[0])


def remembers_in_eval(m, x):
    if not m.training:
        m.last = m.last + x.mean()
    return m.a(x) + m.last


def differentiates(m, x):
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        return torch.autograd.grad(m.a(x).tanh().sum(), x, create_graph=True)[0]


def hooks_a_tensor(m, x):
    y = m.a(x)
    if y.requires_grad:
        y.register_hook(lambda gradient: 3 * gradient)
    return m.b(y)


def swallows_errors(m, x):
    try:
        return m.a(x) * x.sum().item()
    except Exception:
        return m.a(x)


def checkpointed(reentrant):
    def run(m, x):
        return checkpoint(lambda y: m.norm(m.b(y)).tanh(), m.a(x), use_reentrant=reentrant)

    return Custom(run, norm=nn.BatchNorm1d(4))


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


def twice():
    layer = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))
    return nn.Sequential(layer, nn.ReLU(), layer)


def frozen():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    model[0].requires_grad_(False)
    return model


def normal(*shapes):
    return lambda: tuple(torch.randn(shape) for shape in shapes)


def tokens():
    return (torch.randint(5, (3, 4)),)


def graph():
    return torch.randn(6, 4), torch.randint(6, (2, 14))


def of(run, **attributes):
    return lambda: Custom(run, **{name: make() for name, make in attributes.items()})


def chain(*makers):
    return lambda: nn.Sequential(*(make() for make in makers))


P = functools.partial
rows, series, images = normal((5, 4)), normal((3, 4, 4)), normal((3, 2, 6, 6))
linear, conv = P(nn.Linear, 4, 4), P(nn.Conv2d, 2, 4, 3)
ACTIVATIONS = (nn.CELU, nn.ELU, nn.GELU, nn.Hardsigmoid, nn.Hardswish, nn.LeakyReLU, nn.LogSigmoid)
ACTIVATIONS += (nn.Mish, nn.PReLU, nn.ReLU6, nn.SELU, nn.SiLU, nn.Softplus, nn.Softsign, nn.GLU)

#: These must stay under vmap.
BATCHED = {
    "mlp": (chain(linear, P(nn.ReLU, inplace=True), P(nn.Dropout, 0.0), linear), rows),
    "activations": (chain(linear, *ACTIVATIONS, P(nn.LogSoftmax, 1)), rows),
    "cnn": (chain(conv, P(nn.BatchNorm2d, 4), P(nn.MaxPool2d, 2), nn.Flatten), images),
    "pools": (chain(conv, P(nn.AvgPool2d, 2), P(nn.AdaptiveAvgPool2d, 1)), images),
    "grouped": (P(nn.Conv2d, 2, 4, 3, groups=2, padding=1, padding_mode="reflect"), images),
    "transposed": (chain(P(nn.ConvTranspose2d, 2, 4, 3, 2), P(nn.PixelShuffle, 2)), images),
    "upsample": (chain(conv, P(nn.Upsample, scale_factor=2, mode="bilinear")), images),
    "conv1d": (chain(P(nn.Conv1d, 4, 4, 2), P(nn.MaxPool1d, 2)), series),
    "conv3d": (P(nn.Conv3d, 3, 2, 2), images),
    "norms": (chain(conv, P(nn.GroupNorm, 2, 4), P(nn.LayerNorm, 4)), images),
    "instance norm": (P(nn.InstanceNorm2d, 2, affine=True, track_running_stats=True), images),
    "embedding": (P(nn.Embedding, 5, 3), tokens),
    "tied": (tied, rows),
    "layer used twice": (twice, rows),
    "frozen": (frozen, rows),
    "unused layer": (of(lambda m, x: m.a(x)), rows),
    "residual": (of(lambda m, x: m.a(x).add_(x).relu_() @ m.b.weight.T), rows),
    "refers to itself": (SelfReferring, rows),
    "constant attribute": (of(lambda m, x: m.a(x) * m.scale, scale=P(torch.rand, 4)), rows),
    "none": (of(lambda m, x: (m.a(x), None, "text", 3)), rows),
    "namedtuple": (of(lambda m, x: Pair(m.a(x), [m.b(x), None])), rows),
    "dataclass": (of(lambda m, x: Result(m.a(x), {"max": m.b(x).max(1)})), rows),
    "dict input": (of(lambda m, x: m.a(x["x"][0]) * x["k"]), lambda: ({"x": rows(), "k": 2},)),
}

OTHERS = {
    "padding": (P(nn.Embedding, 5, 3, padding_idx=0), tokens),
    "functional padding": (of(lambda m, x: functional.embedding(x % 4, m.a.weight, 1)), tokens),
    "max_norm": (chain(P(nn.Embedding, 5, 4, max_norm=1.0), linear), tokens),
    "scaled by frequency": (P(nn.Embedding, 5, 3, scale_grad_by_freq=True), tokens),
    "bag": (P(nn.EmbeddingBag, 5, 3, padding_idx=1), tokens),
    "cumulative batch norm": (P(nn.BatchNorm1d, 4, momentum=None), rows),
    "bilinear": (P(nn.Bilinear, 4, 3, 2), normal((5, 4), (5, 3))),
    "rms norm": (P(nn.RMSNorm, 4), rows),
    "lstm": (P(nn.LSTM, 4, 3, 2, bidirectional=True), series),
    "gru": (P(nn.GRU, 4, 3), series),
    "cell": (P(nn.LSTMCell, 4, 3), rows),
    "attention": (P(nn.MultiheadAttention, 4, 2), normal(*[(3, 2, 4)] * 3)),
    "encoder": (P(nn.TransformerEncoderLayer, 4, 2, 8, 0, batch_first=True), series),
    "decoder": (P(nn.TransformerDecoderLayer, 4, 2, 8, 0), normal((3, 2, 4), (5, 2, 4))),
    "weight norm": (lambda: parametrizations.weight_norm(linear()), rows),
    "spectral norm": (lambda: parametrizations.spectral_norm(linear()), rows),
    "orthogonal": (lambda: parametrizations.orthogonal(linear()), rows),
    "spectral norm by hook": (lambda: nn.utils.spectral_norm(linear()), rows),
    "pruned": (lambda: prune.l1_unstructured(linear(), "weight", 0.5), rows),
    "hooks": (Tapped, lambda: (torch.randn(5, 4, requires_grad=True),)),
    "tensor hook": (of(hooks_a_tensor), rows),
    "autograd function": (of(lambda m, x: m.b(Reversal.apply(m.a(x)))), rows),
    "differentiates": (of(differentiates), rows),
    "checkpoint": (P(checkpointed, False), rows),
    "reentrant checkpoint": (P(checkpointed, True), rows),
    "buffer assigned": (of(buffer_assigned), rows),
    "buffer's data assigned": (of(buffer_data_assigned), rows),
    "buffer grows": (of(buffer_grows), rows),
    "edits, then branches": (of(edits_then_branches), rows),
    "edits its input": (of(edits_input_then_branches), rows),
    "edits its weights": (of(clamps_weight), rows),
    "swallows errors": (of(swallows_errors), rows),
    "routes": (of(lambda m, x: m.a(x) if x.sum() > 0 else m.b(x)), rows),
    "ragged": (of(lambda m, x: m.a(x)[x[:, 0] > x[:, 0].mean()]), rows),
    "counts": (of(counts, calls=int), rows),
    "caches": (of(caches, first=lambda: None), rows),
    "remembers": (
        of(remembers, seen=lambda: {"inputs": []}, record=P(types.SimpleNamespace, total=0)),
        rows,
    ),
    "accumulates": (of(accumulates, total=P(torch.zeros, 4), array=P(np.zeros, 1)), rows),
    "remembers in eval": (of(remembers_in_eval, last=float), rows),
    "gcn": (P(gnn.GCNConv, 4, 3), graph),
    "cached gcn": (P(gnn.GCNConv, 4, 3, cached=True), graph),
    "cached sgc": (P(gnn.SGConv, 4, 3, cached=True), graph),
    "gat": (P(gnn.GATConv, 4, 3, heads=2), graph),
    "sage": (P(gnn.SAGEConv, 4, 3, aggr="max"), graph),
    "gin": (lambda: gnn.GINConv(gnn.MLP([4, 4, 3]), train_eps=True), graph),
    "graph transformer": (P(gnn.TransformerConv, 4, 3), graph),
    "top-k pooling": (P(gnn.TopKPooling, 4), graph),
    "graph norm": (P(gnn.GraphNorm, 4), rows),
    "pyg model": (P(gnn.GraphSAGE, 4, 4, 2, jk="cat", norm="batch_norm"), graph),
    "pyg sequential": (
        lambda: gnn.Sequential("x, e", [(gnn.GCNConv(4, 3), "x, e -> x"), nn.ReLU()]),
        graph,
    ),
}
