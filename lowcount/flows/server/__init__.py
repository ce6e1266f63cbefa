"""The Prefect server that a flow runs on: the configured one, or an embedded one."""
