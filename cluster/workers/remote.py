"""The functions that run on workers.

They are closures, which are pickled by value, and use no global of this module. So a worker that lacks ecosweep
can still say so, and the scheduler, which unpickles every task, does not need ecosweep at all.
"""

from collections.abc import Callable
from typing import Any

# Other versions of these could change the bits of a result.
_COMPARED = ("ecosweep", "jax", "jaxlib")


def version_reader() -> Callable[[], dict[str, str | None]]:
    packages = _COMPARED

    def versions() -> dict[str, str | None]:
        from importlib import import_module, metadata

        found: dict[str, str | None] = {}
        for package in packages:
            try:
                found[package] = (
                    import_module(package).__version__ if package == "ecosweep" else metadata.version(package)
                )
            except (ImportError, AttributeError):
                found[package] = None
        return found

    return versions


def installer(run: str) -> Callable[..., Any]:
    """Checks a worker, and returns what is wrong with it. A sound one keeps the task and gets the resource `run`.

    Every chunk asks for that resource, so dask sends none to a worker that has not passed.
    """

    async def install(pickled_probe: bytes, pickled_task: bytes, dask_worker: Any) -> str | None:
        import asyncio
        import pickle

        try:
            await asyncio.to_thread(lambda: pickle.loads(pickled_probe)())
        except Exception as error:
            return f"cannot reach the store ({error})"
        try:
            task = await asyncio.to_thread(pickle.loads, pickled_task)
        except Exception as error:
            return f"cannot load the sweep ({type(error).__name__}: {error})"
        vars(dask_worker).setdefault("ecosweep_tasks", {})[run] = task
        if run not in dask_worker.state.total_resources:
            await dask_worker.set_resources(**{run: dask_worker.state.nthreads})
        # Chunks that outlived all their workers are offered to this one when it resumes, not when it gains a resource.
        if (status := dask_worker.status).name == "running":
            dask_worker.status = type(status).paused
            dask_worker.status = status
        return None

    return install


def chunk_runner(run: str) -> Callable[[int], Any]:
    def chunk(number: int) -> Any:
        from distributed import get_worker

        return vars(get_worker())["ecosweep_tasks"][run](number)

    return chunk


def uninstaller(run: str) -> Callable[..., None]:
    def uninstall(dask_worker: Any) -> None:
        vars(dask_worker).get("ecosweep_tasks", {}).pop(run, None)

    return uninstall
