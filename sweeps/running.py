"""Carrying out a plan: open the store, hand its missing chunks to the workers, and tally what they report."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..cluster.placement import Placement
from ..cluster.running import local_workers, run_tasks
from ..kernels.backends.kernel_cache import seconds_compiling
from ..storage.extension import extension_folder, put_in_place
from ..storage.folders import Location
from ..storage.space import check_fits
from ..storage.summary import Summary
from ..storage.writing import open_for_run, planned_store, settled, warn_of_other_versions
from .plan import Plan
from .progress import progress
from .task import ChunkReport, ChunkTask

_CHUNKS_NAMED = 5


@dataclass(frozen=True)
class RunOutcome:
    summary: Summary  # of the points that this run computed
    seconds: float
    given_up: Mapping[int, str]  # chunks, with the cause
    whole: bool  # whether the store now holds every point
    reused: int = 0  # of the summary's points, those that an extension took from the store as they were

    def describe_given_up(self) -> str:
        causes = [f"  chunk {number}: {cause}" for number, cause in sorted(self.given_up.items())[:_CHUNKS_NAMED]]
        count = f"{len(self.given_up):,} chunk{'s' * (len(self.given_up) > 1)}"
        return "\n".join([f"gave up on {count}. The rest is stored, and the same sweep tries them again.", *causes])


def destination(plan: Plan, location: Location) -> Location:
    """Where the chunks go: into the store, or into the extension that will take its place."""
    if plan.extension is None:
        return location
    return extension_folder(plan.extension.stored.store, planned_store(location, plan.layout))


def run_plan(
    plan: Plan,
    location: Location,
    placement: Placement,
    *,
    overwrite: bool = False,
    part: tuple[int, int] | None = None,
    show_progress: bool = False,
) -> RunOutcome:
    began, tally, reused, extension = time.perf_counter(), Summary(), 0, plan.extension
    if extension is not None:
        old = settled(location, extension.stored.store)
        warn_of_other_versions(old, planned_store(location, plan.layout))
        extension = replace(extension, stored=replace(extension.stored, store=old))
    target = destination(plan, location)
    check_fits(target, plan.layout)
    if plan.gpu_check and placement.is_local and (placement.device != "gpu" or not local_workers(placement, 0)):
        plan.gpu_check()  # before the store is made, which would then refuse the same sweep on the CPU
    with open_for_run(target, plan.layout, overwrite, part) as run:
        missing, given_up = run.n_missing_points, {}
        total = missing if part else plan.n_points
        with progress(total, total - missing, show_progress) as advance:

            def record(_: int, report: ChunkReport) -> None:
                nonlocal tally, reused
                tally, reused = tally + report.summary, reused + report.reused
                advance(report.summary.points)

            if missing:
                given_up = run_tasks(
                    ChunkTask(
                        plan.model,
                        plan.analyses,
                        plan.own_names,
                        plan.layout.variables,
                        plan.adaptive,
                        run.writer,
                        extension,
                        plan.gpu_check,
                    ),
                    run.missing(),
                    placement,
                    probe=run.writer.probe,
                    on_result=record,
                    estimated_seconds=missing * plan.seconds_per_point,
                    count=run.n_missing_chunks,
                    seconds_compiling=seconds_compiling,
                )
        whole = run.finish()
    if whole and extension is not None:
        put_in_place(extension.stored.store, run.writer.store)
    if not (whole or part or given_up):
        raise OSError("the workers reported chunks that are not in the store. Run the sweep again to compute them.")
    return RunOutcome(tally, time.perf_counter() - began, given_up, whole, reused)
