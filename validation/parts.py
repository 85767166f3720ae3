"""The command line of a script whose parts can run alone."""

import sys


def run_parts(parts, usage):
    """Run the parts named on the command line, or all, and return the exit status.

    Each part prints its results, under its docstring, and returns whether each figure is met.
    """
    by_name = {part.__name__: part for part in parts}
    if set(sys.argv[1:]) - set(by_name):
        sys.exit(usage)
    targets = {}
    for name in sys.argv[1:] or by_name:
        if heading := by_name[name].__doc__:
            print(heading, flush=True)
        targets |= by_name[name]()
        print()
    missed = [name for name, met in targets.items() if not met]
    print(f"Missed: {', '.join(missed)}" if missed else "All figures are met.")
    return int(bool(missed))
