"""The JSON file of a model: `save` and `load`, and the encoding of each member."""
