"""`ecosweep run`"""

import argparse
import os
import re
import tempfile
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod

from ..cluster import placement
from ..cluster.running import head_start
from ..errors import InputError
from ..models.files.loading import read_model
from ..storage.folders import shown
from ..storage.space import check_fits, estimate_bytes, estimate_files, in_units
from ..storage.summary import counter_examples, describe, summarize
from ..storage.writing import check_resumable
from ..sweeps.plan import Plan
from ..sweeps.points.space import space_of
from ..sweeps.request import OPTION_CLASSES, Request
from ..sweeps.resuming import plan_for
from ..sweeps.running import RunOutcome, destination, run_plan
from ..sweeps.sweep_file import Destinations, read_sweep
from .arguments import add_model, add_options, assignments, changed_values, check_picture, given_options


@dataclass(frozen=True)
class SweepCommand:
    """The sweep file and the flags, merged and checked."""

    request: Request
    placement: placement.Placement
    output: str | None
    plot: str | None
    part: tuple[int, int] | None
    overwrite: bool
    extend: bool
    dry_run: bool

    @property
    def least_seconds(self) -> float:
        return 0 if self.extend or self.request.table is not None else space_of(self.request).least_seconds

    @cached_property
    def plan(self) -> Plan:
        return plan_for(self.request, self.output, overwrite=self.overwrite, extend=self.extend)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, "a catalogue name, a model file or a sweep file")
    add = parser.add_argument
    add("--vary", action="append", default=[], metavar="NAME=VALUES", help="LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B")
    add("--table", metavar="FILE", help="take the points from a table with one parameter set a row")
    add("-o", "--output", metavar="STORE", help="the store to fill or to finish: a path or a URL")
    add("--plot", metavar="FILE", help="draw the result when the sweep is done")
    add("--dry-run", action="store_true", help="print the points, the chunks and the store's size, and stop")
    add("--overwrite", action="store_true", help="replace the store that is there")
    add("--extend", action="store_true", help="add points, an analysis or a longer --t-max to the store that is there")
    add("--part", metavar="I/N", help="compute only the I-th of N shares of the chunks, counted from 1")
    for title, options in OPTION_CLASSES.items():
        add_options(parser, options, title)
    placement.add_arguments(parser)


def _part(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,9})/(\d{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part {text}: write which part of how many, counted from 1, as in --part 3/16.")
    return int(match[1]), int(match[2])


def plan_from(args: argparse.Namespace) -> SweepCommand:
    file = read_sweep(args.model)
    flags = {f.name: value for f in fields(Destinations) if f.name != "model" and (value := getattr(args, f.name))}
    main, varied = replace(file.main, **flags), assignments(args.vary, "--vary")
    values = changed_values(args)
    for name in values.keys() & varied.keys():
        raise InputError(f"'{name}' is both set and varied. Leave out one of the two.")
    vary = {name: spec for name, spec in file.vary.items() if name not in values} | varied
    settings = dict(file.settings)
    for options in OPTION_CLASSES.values():
        settings |= given_options(args, options)
    model = read_model(main.model, preset=main.preset, values=file.values | values)
    request = Request(model, vary, main.table, settings, dict.fromkeys(vary.keys() - varied, str(args.model)))
    where = placement.from_settings(placement.with_flags(file.cluster, args), device=request.options.device)
    return SweepCommand(
        request, where, main.output, main.plot, _part(main.part), main.overwrite, main.extend, main.dry_run
    )


def _print_plan(job: SweepCommand) -> None:
    plan, layout = job.plan, job.plan.layout
    print(f"model      {plan.model.name}")
    print(f"analyses   {', '.join(layout.sweep['analyses'])}")
    extent = f" ({' x '.join(map(str, plan.shape))}, over {', '.join(plan.own_names)})" if plan.shape else ""
    print(f"points     {plan.n_points:,}{extent}")
    print(f"chunks     {plan.n_chunks:,} of up to {prod(layout.chunks):,} points")
    print(f"store      {in_units(estimate_bytes(layout))} before compression, in {estimate_files(layout):,} files")
    if not job.output:
        return
    check_fits(target := destination(plan, job.output), layout)
    if plan.extension is not None:
        stored = plan.extension.stored
        print(f"extends    a store with results at {stored.store.tiling.points_in(list(stored.whole)):,} points")
    if not job.overwrite and (computed := check_resumable(target, layout)):
        print(f"computed   {computed:,} points are in the store already")


def _print_results(job: SweepCommand, output: str, outcome: RunOutcome) -> None:
    is_share = not outcome.whole and (job.part or job.plan.extension)
    print(describe(outcome.summary if is_share or outcome.summary.points == job.plan.n_points else summarize(output)))
    if not job.plan.shape and outcome.whole:
        for line in counter_examples(output):
            print(line)


def _speed(outcome: RunOutcome) -> str:
    new = outcome.summary.points - outcome.reused
    if outcome.reused:
        return f"{new:,} points computed in {outcome.seconds:.1f} s, and {outcome.reused:,} kept as they were"
    if not new:
        return "nothing was left to compute"
    if new == 1:
        return f"1 point in {outcome.seconds:.1f} s"
    return f"{new:,} points in {outcome.seconds:.1f} s, {new / outcome.seconds:,.0f} points a second"


def run(args: argparse.Namespace) -> int:
    job = plan_from(args)
    check_picture(job.plot)
    if job.dry_run:
        _print_plan(job)
        return 0
    if not (job.output or job.plot or job.plan.shape):  # one parameter set, of which the summary may be enough
        with tempfile.TemporaryDirectory(prefix="ecosweep-") as folder:
            _print_results(job, store := os.path.join(folder, "point.zarr"), run_plan(job.plan, store, job.placement))
        return 0
    if not job.output:
        raise InputError("the sweep has nowhere to go. Add -o NAME.zarr, or --dry-run to see its size.")
    go_on = f"Finished chunks are kept in {shown(job.output)}. Run the same command again"
    go_on += ", without --overwrite, to go on." if job.overwrite else " to go on."
    try:
        with head_start(job.placement, job.least_seconds):
            outcome = run_plan(
                job.plan, job.output, job.placement, overwrite=job.overwrite, part=job.part, show_progress=True
            )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"stopped. {go_on}") from None
    except OSError as error:
        error.add_note(go_on)
        raise
    _print_results(job, job.output, outcome)
    print(f"{shown(job.output)}: {_speed(outcome)}")
    if outcome.given_up:
        raise OSError(outcome.describe_given_up())
    if job.plot and outcome.whole:
        from ..studies.plotting import plot

        plot(job.output, output=job.plot)
        print(f"{job.plot}: drawn")
    return 0
