"""Parameter estimation: `_criteria`, their minimum by `_search`, its `_uncertainty`, `_result`."""
