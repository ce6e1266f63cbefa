"""The functions that users call, and the driver without Prefect."""
