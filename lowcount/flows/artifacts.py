"""What a flow shows in Prefect's UI."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)

ItemT = TypeVar("ItemT")

UPDATE_SECONDS = 2.0


def progress(title: str, total: int, finished: Iterable[ItemT]) -> Iterator[ItemT]:
    """Pass `finished` through, and show a progress bar for it."""
    bar: Any = create_progress_artifact(0.0, description=title)
    updated = time.monotonic()
    for done, item in enumerate(finished, 1):
        if done == total or time.monotonic() - updated > UPDATE_SECONDS:
            update_progress_artifact(bar, 100 * done / total)
            updated = time.monotonic()
        yield item


def facts(labelled: Mapping[str, str]) -> None:
    """Show the summary of one result."""
    table("lowcount-result", "Result", ["", ""], list(labelled.items()))


def table(key: str, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(map(_text, header)), ["---"] * len(header), *(map(_text, row) for row in rows)]
    markdown = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    create_markdown_artifact(f"### {_text(title)}\n\n{markdown}\n", key=key, description=title)


def _text(value: object) -> str:
    """A value that Markdown shows as it is: file names and messages hold all kinds of marks."""
    text = "" if value is None else " ".join(str(value).split())
    return re.sub(r"[\\`*_\[\]<>|&!#~]", lambda mark: f"&#{ord(mark[0])};", text)
