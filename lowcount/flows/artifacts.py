"""What a flow shows in Prefect's UI."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)

from lowcount.core.base.progress import Progress, Watcher, every
from lowcount.core.store.results import summary

UPDATE_SECONDS = 2.0


def progress_bar(title: str, percent: float = 0.0) -> Watcher:
    bar: Any = create_progress_artifact(percent, description=title)

    def update(progress: Progress) -> None:
        update_progress_artifact(bar, 100 * progress.done / progress.total)

    return every(UPDATE_SECONDS, update)


def bars_of_long_stages() -> Watcher:
    """A bar for each stage that is still at work after some seconds. A quick one costs nothing."""
    bars: dict[str, Watcher] = {}

    def update(at: Progress) -> None:
        if at.title not in bars and at.done < at.total and at.seconds >= UPDATE_SECONDS:
            bars[at.title] = progress_bar(at.title, 100 * at.done / at.total)
        if at.title in bars:
            bars[at.title](at)

    return update


def result(name: str, provenance: Mapping[str, Any]) -> None:
    """Show the summary of one result, its warnings, and the time of each stage of its method."""
    rows = [("result", name), *(summary(provenance).items() if provenance else ())]
    rows += [("warning", text) for text in provenance.get("warnings", ())]
    stages = provenance.get("stage_seconds", {})
    rows += [(f"stage: {stage}", f"{seconds:.2f} s") for stage, seconds in stages.items()]
    table("lowcount-result", "Result", ["", ""], rows)


def table(key: str, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(map(_text, header)), ["---"] * len(header), *(map(_text, row) for row in rows)]
    markdown = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    create_markdown_artifact(f"### {_text(title)}\n\n{markdown}\n", key=key, description=title)


def _text(value: object) -> str:
    """A value that Markdown shows as it is: file names and messages hold all kinds of marks."""
    text = "" if value is None else " ".join(str(value).split())
    return re.sub(r"[\\`*_\[\]<>|&!#~]", lambda mark: f"&#{ord(mark[0])};", text)
