"""The reduction of a DDAE to a signal-flow graph without derivatives, which can be stepped."""
