"""Register an automation that posts each failed observation to the URL in LOWCOUNT_WEBHOOK."""

import os

from prefect.automations import Automation
from prefect.blocks.webhook import Webhook
from prefect.events.actions import CallWebhook
from prefect.events.schemas.automations import EventTrigger

NAME = "lowcount-failures"


def register(url: str) -> None:
    # A block keeps the URL, which often holds a token, encrypted.
    block = Webhook(url=url, headers={"Content-Type": "application/json"}).save(
        NAME, overwrite=True
    )
    automation = Automation(
        name=NAME,
        trigger=EventTrigger(
            expect={"lowcount.observation.failed"}, for_each={"prefect.resource.id"}
        ),
        actions=[CallWebhook(block_document_id=block, payload="{{ event.payload | tojson }}")],
    )
    try:
        automation.id = Automation.read(name=NAME).id
    except ValueError:
        automation.create()
    else:
        automation.update()


if __name__ == "__main__":
    register(os.environ["LOWCOUNT_WEBHOOK"])
