"""The steps before a stack's run as tasks, two for each input."""

from lowcount.core.run import stack, start
from lowcount.core.run.request import Request
from lowcount.core.run.stack_request import StackRequest
from lowcount.core.run.workspace import Run
from lowcount.core.stacking.fields import Field
from lowcount.tasks.steps import step


@step("describe input", "describe {label}")
def describe(member: Request, label: str) -> Field:
    return stack.describe(member)


@step("plan stack")
def plan(
    request: StackRequest, fields: list[Field]
) -> tuple[stack.Stack | None, list[stack.Placing]]:
    planned = start.prepare_stack(request, fields)
    return planned, stack.unplaced(planned) if planned else []


@step("place input", "place {label}")
def place(placing: stack.Placing, label: str) -> None:
    stack.place(placing)


@step("add up")
def add_up(planned: stack.Stack) -> Run | None:
    return start.start(planned.request, planned)
