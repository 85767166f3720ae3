"""One module for each kind of plot. `_subject` says what is drawn, and `_axes` how."""
