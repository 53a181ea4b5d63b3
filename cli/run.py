"""`ecosweep run`"""

import argparse
import re
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod

from ..cluster import placement
from ..cluster.running import head_start
from ..errors import InputError
from ..models.files.loading import read_model
from ..storage.folders import shown
from ..storage.space import check_fits, estimate_bytes, estimate_files, in_units
from ..storage.summary import describe, summarize
from ..storage.writing import check_resumable
from ..sweeps.plan import Plan, make_plan
from ..sweeps.points.space import Space, space_of
from ..sweeps.request import OPTION_CLASSES, Request
from ..sweeps.running import RunOutcome, run_plan
from ..sweeps.sweep_file import Destinations, read_sweep
from .arguments import add_model, add_options, assignments, changed_values, check_picture, given_options


@dataclass(frozen=True)
class Job:
    """The sweep file and the flags, merged and checked."""

    request: Request
    space: Space
    placement: placement.Placement
    output: str | None
    plot: str | None
    part: tuple[int, int] | None
    overwrite: bool
    dry_run: bool

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.request, self.space)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, "a catalogue name, a model file or a sweep file")
    add = parser.add_argument
    add("--vary", action="append", default=[], metavar="NAME=VALUES", help="LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B")
    add("--table", metavar="FILE", help="take the points from a table with one parameter set a row")
    add("-o", "--output", metavar="STORE", help="the store to fill or to finish: a path or a URL")
    add("--plot", metavar="FILE", help="draw the result when the sweep is done")
    add("--dry-run", action="store_true", help="print the points, the chunks and the store's size, and stop")
    add("--overwrite", action="store_true", help="replace the store that is there")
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


def plan_from(args: argparse.Namespace) -> Job:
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
    return Job(
        request, space_of(request), where, main.output, main.plot, _part(main.part), main.overwrite, main.dry_run
    )


def _print_plan(job: Job) -> None:
    plan, layout = job.plan, job.plan.layout
    print(f"model      {plan.model.name}")
    print(f"analyses   {', '.join(layout.sweep['analyses'])}")
    print(f"points     {plan.n_points:,} ({' x '.join(map(str, plan.shape))}, over {', '.join(plan.own_names)})")
    print(f"chunks     {plan.n_chunks:,} of up to {prod(layout.chunks):,} points")
    print(f"store      {in_units(estimate_bytes(layout))} before compression, in {estimate_files(layout):,} files")
    if not job.output:
        return
    check_fits(job.output, layout)
    if not job.overwrite and (computed := check_resumable(job.output, layout)):
        print(f"computed   {computed:,} points are in the store already")


def _print_outcome(job: Job, output: str, outcome: RunOutcome) -> None:
    new = outcome.summary.points
    print(
        describe(outcome.summary if new == job.plan.n_points or not outcome.whole and job.part else summarize(output))
    )
    speed = f"{new:,} points in {outcome.seconds:.1f} s, {new / outcome.seconds:,.0f} points a second"
    print(f"{shown(output)}: {speed if new else 'nothing was left to compute'}")


def run(args: argparse.Namespace) -> int:
    job = plan_from(args)
    check_picture(job.plot)
    if job.dry_run:
        _print_plan(job)
        return 0
    if not job.output:
        raise InputError("the sweep has nowhere to go. Add -o NAME.zarr, or --dry-run to see its size.")
    go_on = f"Finished chunks are kept in {shown(job.output)}. Run the same command again"
    go_on += ", without --overwrite, to go on." if job.overwrite else " to go on."
    try:
        with head_start(job.placement, job.space.least_seconds):
            outcome = run_plan(
                job.plan, job.output, job.placement, overwrite=job.overwrite, part=job.part, show_progress=True
            )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"stopped. {go_on}") from None
    except OSError as error:
        error.add_note(go_on)
        raise
    _print_outcome(job, job.output, outcome)
    if outcome.given_up:
        raise OSError(outcome.describe_given_up())
    if job.plot and outcome.whole:
        from ..plots.drawing import plot

        plot(job.output, output=job.plot)
        print(f"{job.plot}: drawn")
    return 0
