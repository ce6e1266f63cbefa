"""Methods, readers, the store and the steps of a run. Nothing here imports Prefect."""
