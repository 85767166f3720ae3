"""Process models: each output is a sum of paths, each with poles, zeros and a dead time.

`_dead_time_scan` proposes a new `_path`, and `_local_search` changes to one. `_output_error` fits
them, counts their penalties, and turns the winners into a DDAE.
"""
