"""A process that reads one request a line, writes each result to its file, and answers with a line."""

import json
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...models.files.toml_reader import model_from_text
from . import jobs
from .runner import FAILED, NOT_APPLICABLE


def _answer(request: dict[str, Any]) -> list[str]:
    path, source, arguments = Path(request["path"]), request["model"], request["arguments"]
    if request["job"] == "swept":
        arguments["store"] = path.with_suffix(".zarr")
    try:
        model = model_from_text(source["text"], source["name"]).with_values(
            source["values"] | arguments.pop("values", {})
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            value = getattr(jobs, request["job"])(model, **arguments)
        said = list(dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning))
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps({"value": value, "warnings": said}, default=lambda a: a.tolist()), "utf-8")
        unfinished.replace(path)
    except InputError as refusal:
        return [NOT_APPLICABLE, str(refusal)]
    except Exception as error:  # the other sections go on
        traceback.print_exc()
        return [FAILED, f"{type(error).__name__}: {error}. See {path.parent.name}/log.txt."]
    return [FAILED, f"its result could not be read back from {path.name}."]  # which counts only if that is so


if __name__ == "__main__":
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="utf-8")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints must not pass for an answer
    for line in sys.stdin:
        print(json.dumps(_answer(json.loads(line))), file=replies, flush=True)
