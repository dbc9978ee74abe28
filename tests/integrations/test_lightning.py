"""`GossipStrategy` under `Trainer` and under `Fabric`, on two real ranks that are seeded apart."""

import warnings
from contextlib import nullcontext

import pytest
import torch
from torch.optim.lr_scheduler import ExponentialLR
from torch.utils.data import DataLoader

from dwda_torch import DWDA, Metropolis, graphs
from tests.distributed.jobs import Job
from tests.integrations import reference
from tests.integrations.reference import ACCUMULATE, CLIP, LR, by_hand, flat, loss_of, mean_of

lightning = pytest.importorskip("lightning")
GossipStrategy = pytest.importorskip("dwda_torch.integrations.lightning").GossipStrategy
ModelCheckpoint = lightning.pytorch.callbacks.ModelCheckpoint

SGD = {"weights": Metropolis()}, lambda params: torch.optim.SGD(params, LR, weight_decay=0.1)
ADAM = {"bits": 2}, lambda params: torch.optim.AdamW(params, LR)


def loader():
    return DataLoader(range(32), batch_size=4)


class Task(lightning.LightningModule):
    def __init__(self, seed, optimizer):
        super().__init__()
        self.net, self.optimizer = reference.network(seed), optimizer
        self.batches, self.gradients, self.epochs = [], [], []

    def training_step(self, rows):
        self.batches.append(rows.tolist())
        self.log("loss", loss := loss_of(self.net, rows))
        return loss

    def on_before_optimizer_step(self, optimizer):
        self.gradients.append(self.net[-1].weight.grad.tolist())

    def on_train_epoch_end(self):
        self.epochs.append(flat(self))

    def configure_optimizers(self):
        opt = self.optimizer(self.parameters())
        return [opt], [{"scheduler": ExponentialLR(opt, 0.9), "interval": "step"}]


def fit(task, options, saver=None, resume=None, data=None, **settings):
    trainer = lightning.Trainer(
        strategy=GossipStrategy(**options),
        accelerator="cpu",
        devices=2,
        max_epochs=3,
        accumulate_grad_batches=ACCUMULATE,
        gradient_clip_val=CLIP,
        callbacks=saver,
        enable_checkpointing=saver is not None,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )
    trainer.fit(task, data or loader(), ckpt_path=resume)
    return task


def under_trainer(folder, rank):
    newest = ModelCheckpoint(folder / "newest", "{epoch}-{loss:.4f}")
    plain = fit(Task(rank, SGD[1]), SGD[0], newest)
    whole = fit(Task(rank, ADAM[1]), ADAM[0], ModelCheckpoint(folder, "{epoch}", save_top_k=-1))
    resumed = fit(Task(rank + 2, ADAM[1]), ADAM[0], resume=folder / "epoch=0.ckpt")
    with pytest.raises(FileNotFoundError, match="load only its weights"):
        fit(Task(rank, ADAM[1]), ADAM[0], resume=folder / "epoch=0.ckpt.rank0")

    uneven = {"data": DataLoader(range(16 + 8 * rank), 4), "use_distributed_sampler": False}
    with pytest.raises(ValueError, match=r"as many steps \(got 6, 9\)"):
        fit(Task(rank, ADAM[1]), {}, **uneven)
    with pytest.warns(RuntimeWarning, match="epochs have 4, 6 batches"):
        fit(Task(rank, ADAM[1]), {}, max_steps=4, **uneven)

    halved, rounds = Task(rank, ADAM[1]), []
    halved.on_train_end = lambda: rounds.append(halved.trainer.strategy.peers.rounds)
    scaler = reference.overflow_once(halved.net, rank)
    fit(halved, {}, plugins=lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler))

    own = Task(rank, lambda params: DWDA(params, own.trainer.strategy.peers, schedule="sqrt"))
    fit(own, {"graph": graphs.cycle(2)})
    return {
        "batches": plain.batches,
        "gradient": plain.gradients[0],
        "plain": flat(plain),
        "first epoch": whole.epochs[0],
        "whole": flat(whole),
        "resumed": (len(resumed.batches), flat(resumed)),
        "overflow": (scaler.get_scale(), *rounds),
        "own": (own.epochs[-1], flat(own)),
    }


def loop(rank, setup, file, resume=False):
    fabric = lightning.Fabric(strategy=GossipStrategy(**setup[0]), accelerator="cpu", devices=2)
    fabric.launch()
    net = reference.network(rank + 2 * resume)
    opt = setup[1](net.parameters())
    scheduler = ExponentialLR(opt, 0.9)  # Fabric is not told of it.
    net, opt = fabric.setup(net, opt)
    data, seen = fabric.setup_dataloaders(loader()), {"batches": []}
    state = {"net": net, "opt": opt, "scheduler": scheduler, "epochs": 0}
    if resume:
        fabric.load(file, state)
    for epoch in range(state["epochs"], 3):
        for k, rows in enumerate(data, 1):
            seen["batches"].append(rows.tolist())
            with fabric.no_backward_sync(net, enabled=bool(k % ACCUMULATE)):
                fabric.backward(loss_of(net, rows) / ACCUMULATE)
            if k % ACCUMULATE == 0:
                seen.setdefault("gradient", net.module[-1].weight.grad.tolist())
                fabric.clip_gradients(net, opt, max_norm=CLIP)
                opt.step()
                opt.zero_grad()
                scheduler.step()
        if epoch == 0:
            seen["first epoch"] = flat(net)
            fabric.save(file, {**state, "epochs": 1})
    fabric.strategy.peers.average(net)
    seen["end"] = flat(net)
    fabric.load(file, {"net": net})
    fabric.strategy.teardown()
    return {**seen, "saved": flat(net)}


def without_optimizer(file, rank):
    """`file` is an older checkpoint, with an optimizer."""
    fabric = lightning.Fabric(strategy=GossipStrategy(), accelerator="cpu", devices=2)
    fabric.launch()
    net = fabric.setup(reference.network(rank))
    with pytest.raises(RuntimeError, match="each rank would train alone"):
        fabric.backward(loss_of(net, slice(None)))
    expected = flat(net)
    if rank == 0:
        net.module[-1].bias.detach().fill_(torch.nan)
    with pytest.warns(RuntimeWarning, match="not finite") if rank == 0 else nullcontext():
        fabric.save(file, {"net": net})
    assert flat(fabric.load(file)["net"]) == pytest.approx(expected)
    fabric.strategy.teardown()


def uneven_epochs(file, rank):
    """Rank 0 is at Fabric's barrier, and then in `save`, while rank 1 still needs its rounds."""
    fabric = lightning.Fabric(strategy=GossipStrategy(), accelerator="cpu", devices=2)
    fabric.launch()
    net = reference.network(rank)
    net, opt = fabric.setup(net, ADAM[1](net.parameters()))
    last_layer = {"net": lambda name, _: name.startswith("3.")}
    for end in (
        fabric.barrier,
        lambda: fabric.save(file, {"net": net, "opt": opt.state_dict()}, last_layer),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*its own data alone")
            for _ in range(2 + 3 * rank):
                opt.zero_grad()
                fabric.backward(loss_of(net, slice(rank, None, 2)))
                opt.step()
        end()
    saved = fabric.load(file)
    assert flat(saved["net"]) == flat(net.module[3])
    opt.load_state_dict(saved["opt"])
    fabric.strategy.teardown()


def under_fabric(folder, rank):
    uneven_epochs(folder / "uneven.pt", rank)
    plain = loop(rank, SGD, folder / "plain.pt")
    without_optimizer(folder / "plain.pt", rank)
    whole = loop(rank, ADAM, folder / "whole.pt")
    resumed = loop(rank, ADAM, folder / "whole.pt", resume=True)
    return {
        **whole,
        **{key: plain[key] for key in ("batches", "gradient")},
        "plain": plain["end"],
        "whole": whole["end"],
        "resumed": (len(resumed["batches"]), resumed["end"]),
    }


def both(board, rank):
    reference.as_torchrun(rank)
    return {work.__name__: work(board.folder, rank) for work in (under_trainer, under_fabric)}


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    with Job(folder := tmp_path_factory.mktemp("lightning")) as job:
        results = job.run(2, both)
    return {"folder": folder} | {name: [each[name] for each in results] for name in results[0]}


@pytest.mark.parametrize("name", ["under_trainer", "under_fabric"])
def test_ranks_keep_their_gradients_and_end_with_the_mean_of_a_run_by_hand(ran, name):
    first, second = ran[name]
    assert first["gradient"] != second["gradient"] and first["plain"] == second["plain"]
    expected = by_hand([first["batches"], second["batches"]], lambda t: LR * 0.9**t, l2=0.1)
    assert first["plain"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["under_trainer", "under_fabric"])
def test_a_resumed_run_equals_an_unbroken_one(ran, name):
    assert [each["resumed"] for each in ran[name]] == [(8, ran[name][0]["whole"])] * 2


def test_a_checkpoint_holds_the_mean_model(ran):
    saved = torch.load(ran["folder"] / "epoch=0.ckpt", weights_only=True)["state_dict"]
    for name, model in ("under_trainer", flat(saved)), ("under_fabric", None):
        mean = mean_of([each["first epoch"] for each in ran[name]])
        assert (model or ran[name][1]["saved"]) == pytest.approx(mean, abs=1e-6)


def test_all_files_of_the_newest_checkpoint_share_its_name(ran):
    names = sorted(path.name for path in (ran["folder"] / "newest").glob("epoch=2*"))
    assert names == [names[0] + ending for ending in ("", ".rank0", ".rank1")]
    assert len(list((ran["folder"] / "newest").iterdir())) == 3


def test_a_rank_whose_scaler_skips_a_step_still_runs_the_round(ran):
    assert [each["overflow"] for each in ran["under_trainer"]] == [(4, 6), (2, 6)]


def test_a_misspelt_option_is_refused():
    GossipStrategy(bits=2, find_unused_parameters=True, process_group_backend="gloo")
    with pytest.raises(TypeError, match=r"got bit\)"):
        GossipStrategy(bit=2)


def test_a_module_may_build_its_own_dwda(ran):
    before, after = zip(*(each["own"] for each in ran["under_trainer"]), strict=True)
    assert after[0] == after[1] == pytest.approx(mean_of(before), abs=1e-6)
