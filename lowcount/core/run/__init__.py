"""The steps of a run: `start`, the stages of `work`, and `commit`.

Each is safe to repeat and needs nothing but the store, so any driver may retry it anywhere.
"""
