"""The README's picture: the network of `dwda simulate`, and each healthy sensor's estimate."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure

from dwda_torch import DOA, Ball, Estimator, Trust, graphs
from dwda_torch.reporting import new_run_folder
from dwda_torch.reporting.picture import network_picture
from dwda_torch.sensors import SensorModel

from .harness import options


def main(argv: Sequence[str] | None = None) -> None:
    args = options(__doc__).parse_args(argv)
    torch.set_num_threads(1)
    graph, model = (
        graphs.random_regular(100, seed=args.seed),
        SensorModel(fault="jam", seed=args.seed),
    )
    figure = Figure(figsize=(10, 3.9), dpi=90, layout="constrained")
    network, curves = figure.subplots(1, 2, width_ratios=[1, 1.6])
    for name, rule, colour in (("DOA, the paper's rule", DOA(), "0.6"), ("Trust", Trust(), "C0")):
        estimator = Estimator(graph, model.H, constraint=Ball(0.5), weights=rule)
        rounds = range(20 if args.quick else 600)
        x = torch.stack([estimator.update(model.read(t))[~model.faulty, 0] for t in rounds])
        curves.plot(x, color=colour, linewidth=0.3)
        curves.plot([], color=colour, label=name)
    curves.axhline(float(model.theta), color="black", linestyle="--", linewidth=1, label="truth")
    curves.set(xlabel="round", ylim=(-0.2, 0.52), title="The healthy sensors' estimates")
    curves.legend(loc="lower right", ncols=3)
    picture = network_picture(estimator.mixing_matrix(), estimator.trust)
    network.imshow(picture)
    distrusted = estimator.trust < 0.5
    found = f"{distrusted[model.faulty].sum()} of {model.faulty.sum()} jammed"
    network.set_title(f"Distrusted: {found}, {distrusted[~model.faulty].sum()} healthy")
    network.set_axis_off()
    path = new_run_folder(args.out, "jammed") / "jammed.png"
    figure.savefig(path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
