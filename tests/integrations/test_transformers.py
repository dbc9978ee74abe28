"""`GossipTrainer` and the example for accelerate, on two real ranks that are seeded apart."""

import pytest
import torch
from torch import nn

from dwda_torch import Metropolis, graphs
from tests.distributed.jobs import Job
from tests.integrations import reference
from tests.integrations.reference import ACCUMULATE, CLIP, LR, by_hand, flat, loss_of, mean_of

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")
GossipTrainer = pytest.importorskip("dwda_torch.integrations.transformers").GossipTrainer


class Task(nn.Module):
    def __init__(self, seed):
        super().__init__()
        self.net, self.batches = reference.network(seed), []

    def forward(self, rows):
        self.batches.append(rows.tolist())
        return {"loss": loss_of(self.net, rows)}


class Watch(transformers.TrainerCallback):
    def __init__(self):
        self.gradients, self.models = [], {}

    def on_pre_optimizer_step(self, args, state, control, model, **_):
        self.gradients.append([p.grad.tolist() for p in model.parameters() if p.requires_grad])

    def on_step_end(self, args, state, control, model, **_):
        self.models[state.global_step] = flat(model)


def trainer_of(model, data, folder, options, **settings):
    args = transformers.TrainingArguments(
        output_dir=str(folder),
        use_cpu=True,
        max_steps=6,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=ACCUMULATE,
        max_grad_norm=CLIP,
        learning_rate=LR,
        disable_tqdm=True,
        report_to=[],
        **settings,
    )
    watch = Watch()
    return GossipTrainer(model, args, train_dataset=data, callbacks=[watch], **options), watch


def language_model(seed):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1)
    base = transformers.GPT2LMHeadModel(config)
    torch.manual_seed(seed)
    return peft.get_peft_model(base, peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True))


def under_trainer(folder, rank):
    rows, task = [{"rows": row} for row in range(32)], Task(rank)
    trainer, watch = trainer_of(task, rows, folder / "sgd", {"weights": Metropolis()}, optim="sgd")
    trainer.train()
    seen = {"batches": list(task.batches), "gradient": watch.gradients[0], "plain": flat(task)}
    trainer.train()
    seen["again"] = flat(task)
    with pytest.raises(ValueError, match="one agent for each of the 2 ranks"):
        trainer_of(task, rows, folder / "large", {"graph": graphs.cycle(3)})[0].train()

    uneven, _ = trainer_of(task, rows, folder / "uneven", {})
    uneven.args.max_steps += rank
    with pytest.raises(ValueError, match=r"as many steps \(got 6, 7\)"):
        uneven.train()

    alone, _ = trainer_of(task, rows, folder / "alone", {})
    alone.optimizer = torch.optim.SGD(task.parameters())
    alone.create_optimizer = lambda: alone.optimizer
    with pytest.raises(TypeError, match="each rank would train alone"):
        alone.train()

    half = {"logging_steps": 1, "warmup_steps": 2, "save_steps": 3}
    trainer, _ = trainer_of(task := Task(rank), rows, folder / "half", {}, **half)
    trainer.accelerator.scaler = scaler = reference.overflow_once(task.net, rank)
    trainer.train()
    seen["overflow"] = scaler.get_scale(), trainer.peers.rounds
    trainer, _ = trainer_of(Task(rank), rows, folder / "half", {}, **half)
    trainer.accelerator.scaler = scaler = torch.amp.GradScaler("cpu", init_scale=16)
    trainer.train(str(folder / "half" / "checkpoint-3"))
    seen["resumed scale"] = scaler.get_scale()

    tokens = torch.randint(16, (64, 8), generator=torch.Generator().manual_seed(0))
    texts = [{"input_ids": row, "labels": row} for row in tokens]
    runs = {
        "whole": ({"save_steps": 3}, None),
        "unsaved": ({"save_strategy": "no"}, None),
        "resumed": ({}, str(folder / "whole" / "checkpoint-3")),
    }
    for name, (settings, checkpoint) in runs.items():
        model = language_model(rank + 2 * bool(checkpoint))
        trainer, watch = trainer_of(
            model, texts, folder / name, {"bits": 2}, warmup_steps=2, weight_decay=0.1, **settings
        )
        trainer.train(checkpoint)
        trainer.accelerator.wait_for_everyone()
        seen[name] = list(watch.models), flat(model)
        seen.setdefault("third step", watch.models.get(3))

    (folder / "whole" / "checkpoint-3" / f"gossip.rank{rank}").unlink()
    with pytest.raises(FileNotFoundError, match="as many ranks as before"):
        trainer.train(checkpoint)
    return seen


def under_accelerate(folder, rank):
    from accelerate import Accelerator

    from examples.accelerate_loop import train

    gradients, clip = [], Accelerator.clip_grad_norm_
    Accelerator.clip_grad_norm_ = lambda *args: gradients.append(clip(*args).item())
    ends = []
    for seed, epochs, checkpoints in (0, 4, None), (0, 2, folder / "a"), (2, 4, folder / "a"):
        torch.manual_seed(seed + rank)
        ends.append(flat(train(epochs, checkpoints)))
    return gradients, ends


def both(board, rank):
    reference.as_torchrun(rank)
    return under_trainer(board.folder, rank), under_accelerate(board.folder, rank)


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    with Job(folder := tmp_path_factory.mktemp("transformers")) as job:
        trainer, accelerate = zip(*job.run(2, both), strict=True)
    return {"folder": folder, "trainer": trainer, "accelerate": accelerate}


def test_ranks_keep_their_gradients_and_end_with_the_mean_of_a_run_by_hand(ran):
    first, second = ran["trainer"]
    assert first["gradient"] != second["gradient"] and first["plain"] == second["plain"]
    expected = by_hand([first["batches"], second["batches"]], lambda t: LR * (1 - t / 6))
    assert first["plain"] == pytest.approx(expected, abs=1e-5)
    assert first["plain"] != first["again"] == second["again"]


def test_a_rank_whose_scaler_skips_a_step_still_runs_the_round(ran):
    assert [each["overflow"] for each in ran["trainer"]] == [(4, 6), (2, 6)]


def test_each_rank_resumes_with_its_own_scaler(ran):
    assert [each["resumed scale"] for each in ran["trainer"]] == [4, 2]


def test_neither_saving_nor_resuming_changes_a_run(ran):
    end = ran["trainer"][0]["unsaved"][1]
    for each in ran["trainer"]:
        assert each["whole"] == ([1, 2, 3, 4, 5, 6], end)
        assert each["resumed"] == ([4, 5, 6], end)


def test_a_checkpoint_holds_the_mean_adapter(ran):
    model = language_model(0)
    model.load_adapter(str(ran["folder"] / "whole" / "checkpoint-3"), "default")
    mean = mean_of([each["third step"] for each in ran["trainer"]])
    assert flat(model) == pytest.approx(mean, abs=1e-6)


def test_the_accelerate_example_keeps_gradients_local_and_resumes(ran):
    (gradients, ends), (other_gradients, other_ends) = ran["accelerate"]
    assert len(gradients) == 4 * (4 + 2 + 2) and gradients[0] != other_gradients[0]
    assert ends == other_ends and ends[0] == ends[2] != ends[1]
