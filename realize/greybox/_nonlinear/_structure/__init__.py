"""The symbolic side: tracing the equations, index reduction, and consistent initialization."""
