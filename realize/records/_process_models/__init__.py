"""Process models: each output is a sum of paths, each with poles, zeros and a dead time.

`_dead_time_scan` proposes a new `_path`, and `_neighbours` changes to one. `_local_search` fits
them by `_output_error`, and scores their `_features`. `_assembly` turns the winners into a DDAE.
"""
