"""The table of model forms × kinds of data × changes that must not matter.

A new form is an entry of `forms.FORMS`, a new kind of data one of `kinds.KINDS`, and a new change one of
`changes.CHANGES`. What is refused is listed in `refusals.py`. `tests/fitting/test_invariances.py` runs a sample of the
rows, and `benchmarks/invariance_table.py` all of them.
"""
