"""Where Trust breaks as the faulty share grows from 0 to 50%, beside other defences.

100 sensors on a 4-regular graph, theta = -0.3. All but the trimmed mean and the two central
methods are the Estimator under another weight rule.
"""

from collections.abc import Sequence

from dwda_torch import DOA, Uniform

from ..common.harness import Experiment, options
from .fault_suite import Suite

SHARES = (0, 0.1, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)


def main(argv: Sequence[str] | None = None) -> Experiment:
    with Experiment("breakdown", options(__doc__, rounds=3000).parse_args(argv)) as experiment:
        shares = SHARES[::4] if experiment.quick else SHARES
        for fault in experiment.progress(("jam", "offset", "stuck"), "faults"):
            suite = Suite(fault, experiment.seeds, experiment.rounds, shares=shares, thetas=[-0.3])
            methods = {
                "Trust": suite.estimator(),
                "no defence": suite.estimator(Uniform()),
                "DOA": suite.estimator(DOA(0.9)),
                "trimmed mean": suite.trimmed_mean(),
                "central median": suite.central_median(),
                "oracle": suite.oracle(),
            }
            panel = experiment.panel(fault, x="faulty sensors, %", y="RMSE", log="y")
            for name, squares in suite.run(**methods).items():
                panel.curve(name, [round(100 * share) for share in shares], squares.T.sqrt())
                pooled = dict(
                    zip([f"{s:.0%}" for s in shares], squares.mean(1).sqrt(), strict=True)
                )
                experiment.row({"fault": fault, "method": name, **pooled})
    return experiment


if __name__ == "__main__":
    main()
