"""Linear algebra that every layer shares: pencils, ranks, scaling, and bounds on rounding errors.

Import from its modules. Nothing here is public.
"""
