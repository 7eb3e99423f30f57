"""Kossova and Potanin's (2018) Monte Carlo study, and the MAP and the posterior on its smallest samples.

Stop it at any time: the same command resumes, and so does one with more replications.
"""

import argparse
from dataclasses import asdict

import evidence
import numpy as np
from two_rules import BAYESIAN, CORRELATIONS, NAMES, ONE_CLIMB, PAPER, SCORED, UNIFORM, Design

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._studies.journal import Record
from bayes_ldv._studies.runner import Plan, Run, repeat
from bayes_ldv._studies.study import share_error, tally_reasons

SIZES, GAP = (300, 1000, 5000), 0.05
RUN_NAMES = {PAPER: "paper", BAYESIAN: "bayesian", (ONE_CLIMB,): "one-climb", (UNIFORM,): "uniform"}
HEADS = ["β0", "β1", "β2", "β3", "σ"]
# The win shares of their tables 1 and 3, in thousandths: by specification, pair and sample size.
PUBLISHED = {
    1: {
        ("ML", "OLS"): ([558, 506, 534, 530, 611], [748, 648, 646, 581, 760], [843, 786, 781, 733, 875]),
        ("TS", "OLS"): ([428, 458, 481, 508, 459], [634, 602, 617, 566, 627], [787, 749, 758, 724, 814]),
        ("ML-0", "OLS"): ([489, 469, 489, 501, 545], [549, 572, 515, 516, 715], [643, 657, 575, 595, 858]),
        ("TS-0", "OLS"): ([465, 441, 491, 488, 484], [529, 531, 517, 520, 637], [633, 647, 571, 592, 809]),
        ("ML", "TS"): ([627, 576, 570, 539, 670], [641, 577, 570, 542, 660], [645, 612, 592, 540, 625]),
    },
    2: {
        ("ML", "OLS"): ([473, 436, 441, 434, 544], [673, 562, 572, 593, 718], [809, 757, 748, 761, 870]),
        ("TS", "OLS"): ([355, 332, 372, 354, 332], [545, 487, 467, 502, 507], [738, 695, 686, 705, 722]),
        ("ML-0", "OLS"): ([444, 443, 450, 443, 522], [608, 517, 522, 537, 715], [702, 566, 577, 578, 856]),
        ("TS-0", "OLS"): ([395, 416, 414, 404, 408], [570, 483, 502, 503, 592], [677, 552, 550, 556, 772]),
        ("ML", "TS"): ([659, 647, 616, 625, 717], [667, 615, 654, 630, 697], [612, 642, 607, 619, 694]),
    },
}
PUBLISHED[3] = PUBLISHED[2]


class Scores:
    """The fits of one design, from runs that drew the same data sets."""

    def __init__(self, design: Design, *runs: Run) -> None:
        self.design, self.count, self.cpu_seconds = design, len(runs[0].records), runs[0].cpu_seconds
        self.fits: dict[str, list[Record]] = {}
        self.truth: list[Record] = [{} for _ in range(self.count)]
        for run in runs:
            names = PAPER if run is not runs[0] else design.estimators
            for k, result in run.results.items():
                self.truth[k] = result["truth"]
            for name in names:
                self.fits[name] = [each["result"]["fits"][name] if "result" in each else each for each in run.records]

    def true(self, labels: list[str]) -> Array:
        return np.array([[truth.get(label) for label in labels] for truth in self.truth], dtype=float)

    def values(self, name: str, labels: list[str]) -> Array:
        """Estimate, se, lower and upper, each by replication and label."""
        rows = [[fit.get("values", {}).get(label, [None] * 4) for label in labels] for fit in self.fits[name]]
        return np.moveaxis(np.array(rows, dtype=float), 2, 0)

    def deviations(self, name: str) -> Array:
        return np.abs(self.values(name, SCORED)[0] / self.true(SCORED) - 1)

    def wins(self, first: str, second: str) -> Array:
        """A fit that failed loses. A data set on which both failed has no winner, and does not count."""
        ours, theirs = (np.where(np.isnan(d := self.deviations(name)), np.inf, d) for name in (first, second))
        return (ours < theirs).sum(axis=0) / np.isfinite(np.minimum(ours, theirs)).sum(axis=0)

    @property
    def key(self) -> list[object]:
        return [NAMES[self.design.specification], f"{self.design.n:,}"]


def win_tables(scores: list[Scores]) -> list[str]:
    parts, error = [], np.hypot(share_error(0.5, scores[0].count), share_error(0.5, 1000))
    for specification, published in PUBLISHED.items():
        rows, gaps = [], []
        for pair, by_size in published.items():
            for own in (own for own in scores if own.design.specification == specification):
                ours, theirs = own.wins(*pair), np.array(by_size[SIZES.index(own.design.n)]) / 1000
                gaps.append((ours - theirs).round(6))
                cells = [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True)]
                marked = [f"**{cell}**" if abs(gap) > GAP else cell for cell, gap in zip(cells, gaps[-1], strict=True)]
                rows.append([" over ".join(pair), own.key[1], *marked])
        means = np.reshape(gaps, (len(published), -1)).mean(axis=1)
        verdict = (
            f"Gaps over {GAP}: {(np.abs(gaps) > GAP).sum()} of {np.size(gaps)}. Their root mean square is "
            f"{np.sqrt(np.square(gaps).mean()):.3f}, and the mean of ours less theirs is "
            + ", ".join(f"{mean:+.3f} for {' over '.join(pair)}" for pair, mean in zip(published, means, strict=True))
        )
        heading = f"### Win shares, specification {NAMES[specification]}"
        parts += [heading, f"{verdict}.", evidence.table(["", "n", *HEADS], rows)]
    lead = (
        f"{scores[0].count:,} replications of each design. The paper's shares are in brackets, and gaps over {GAP} are "
        f"bold. A gap has a Monte Carlo standard error of up to {error:.3f}."
    )
    return [lead, *parts]


def deviation_table(scores: list[Scores], names: tuple[str, ...] = PAPER) -> list[str]:
    def cell(values: Array) -> str:
        seen = values[~np.isnan(values)]
        return f"{np.median(seen):.3f} ({seen.mean():.3f})" if len(seen) else ""

    rows = [[*own.key, name, *map(cell, own.deviations(name).T)] for own in scores for name in names]
    return ["### Relative deviations: median (mean)", evidence.table(["spec.", "n", "", *HEADS], rows)]


def failure_tables(scores: list[Scores], names: tuple[str, ...]) -> list[str]:
    rows, reasons = [], []
    for own in scores:
        for name in (name for name in names if name in own.fits):
            fits = own.fits[name]
            failed = [(k, fit["error"]) for k, fit in enumerate(fits) if "error" in fit]
            edge = np.mean([bool(fit.get("boundary")) for fit in fits])
            peaks = np.mean([("MultipleModesWarning" in fit.get("warnings", ())) for fit in fits])
            cpu = 1000 * np.array([fit.get("cpu", 0.0) for fit in fits])
            times = f"{np.median(cpu):.0f}", f"{cpu.max():.0f} (no. {cpu.argmax()})"
            rows.append([*own.key, name, len(failed), f"{edge:.1%}", f"{peaks:.1%}", *times])
            reasons += [
                [*own.key, name, len(found), ", ".join(map(str, found[:4])), text]
                for found, text in tally_reasons(failed)
            ]
    header = ["spec.", "n", "", "failed", "on or past a boundary", "several maxima", "median CPU, ms", "slowest, ms"]
    why = evidence.table(["spec.", "n", "", "fits", "first replications", "reason"], reasons) if reasons else ""
    return ["### Failures, boundaries and cost", evidence.table(header, rows), why]


def coverage_table(fits: list[tuple[Scores, str]]) -> str:
    rows = []
    for own, name in fits:
        true, (estimate, _, lower, upper) = own.true(CORRELATIONS), own.values(name, CORRELATIONS)
        for k, label in enumerate(CORRELATIONS):
            given, covered = ~np.isnan(upper - lower)[:, k], ((lower <= true) & (true <= upper))[:, k]
            share, rmse = covered[given].mean(), np.sqrt(np.nanmean((estimate - true)[:, k] ** 2))
            coverage = f"{share:.3f} ({share_error(share, given.sum()):.3f})"
            figures = [f"{value:.3f}" for value in (covered.mean(), np.nanmean((upper - lower)[:, k]), rmse)]
            rows.append([own.key[0], name, f"`{label}`", given.sum(), coverage, *figures])
    header = ["spec.", "", "", "intervals", "coverage (MC se)", "of all data sets", "mean width", "RMSE"]
    return evidence.table(header, rows)


def one_climb_table(scores: list[Scores]) -> list[str]:
    rows = [
        [f"{ONE_CLIMB}, over {rival}", own.key[1], *(f"{share:.3f}" for share in own.wins(ONE_CLIMB, rival))]
        for rival in ("OLS", "TS")
        for own in scores
    ]
    return ["### Specification 2b without the search for other maxima", evidence.table(["", "n", *HEADS], rows)]


def bayesian_tables(scores: list[Scores], uniform: Scores) -> list[str]:
    pairs = [("ML", "OLS"), *((name, rival) for name in BAYESIAN for rival in ("OLS", "ML"))]
    wins = [
        [own.key[0], " over ".join(pair), *(f"{share:.3f}" for share in own.wins(*pair))]
        for own in scores
        for pair in pairs
    ]
    return [
        f"The first {scores[0].count:,} data sets of each specification at n = 300, with 2 chains of "
        f"{scores[0].design.draws} draws. A win share has a Monte Carlo standard error of up to "
        f"{share_error(0.5, scores[0].count):.3f}.",
        "### Win shares",
        evidence.table(["spec.", "", *HEADS], wins),
        "### 95% intervals for the correlations",
        coverage_table([(own, name) for own in scores for name in ("ML", *BAYESIAN)] + [(uniform, UNIFORM)]),
    ]


def run(design: Design, replications: int, options: argparse.Namespace) -> Run:
    name = f"{RUN_NAMES[design.estimators]}-{design.specification}-{design.n}"
    plan = Plan(replications, design.seed(options.seed), options.workers, save=options.save / f"{name}.jsonl")
    return repeat(design, name, asdict(design), plan)


def scored(design: Design, replications: int, options: argparse.Namespace) -> Scores:
    """The paper's estimators on the same data sets come from their own files, where they are already done."""
    designs = dict.fromkeys([design, Design(design.specification, design.n)])
    return Scores(design, *(run(each, replications, options) for each in designs))


def main() -> None:
    parser = evidence.parser(__doc__)
    parser.add_argument("--replications", type=int, default=1000, help="of each of the paper's designs; 0 skips them")
    parser.add_argument("--bayesian", type=int, default=1000, help="replications of each extension; 0 skips it")
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES, help="the paper's sample sizes")
    options = parser.parse_args()

    def publish(name: str, scores: list[Scores], parts: list[str]) -> None:
        cost = evidence.provenance(sum(own.cpu_seconds for own in scores), options.seed)
        evidence.publish(options.page, name, [cost, *parts])

    if count := options.replications:
        scores = [scored(Design(each, n), count, options) for each in PUBLISHED for n in options.sizes]
        climbs = [scored(Design(3, n, (ONE_CLIMB,)), count, options) for n in options.sizes]
        literal = [own for own in scores if own.design.specification < 3]
        parts = [*win_tables(scores), *one_climb_table(climbs), *deviation_table(literal)]
        publish("paper", scores + climbs, parts + failure_tables(scores, PAPER[1:]))
    if count := options.bayesian:
        scores = [scored(Design(each, SIZES[0], BAYESIAN), count, options) for each in (1, 2)]
        uniform = scored(Design(1, SIZES[0], (UNIFORM,)), count, options)
        parts = [*bayesian_tables(scores, uniform), *deviation_table(scores, BAYESIAN)]
        failures = failure_tables([*scores, uniform], (*BAYESIAN, UNIFORM))
        publish("bayesian", [*scores, uniform], parts + failures)


if __name__ == "__main__":
    main()
