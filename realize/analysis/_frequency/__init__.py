"""The response on the frequency axis: its `_evaluators`, its `_sweep`, and its `_norms`."""
