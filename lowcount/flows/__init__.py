"""The Prefect flows."""

import lowcount.tasks  # noqa: F401  switches Prefect's telemetry off, so it comes first
from lowcount.flows.cube import denoise_cube
from lowcount.flows.survey import process_survey

__all__ = ["denoise_cube", "process_survey"]
