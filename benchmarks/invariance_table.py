"""The whole table of model forms × kinds of data × changes that must not matter. It is defined in tests/invariances.

Run: python benchmarks/invariance_table.py [--forms NAME ...] [--kinds NAME ...] [--changes NAME ...]
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


import conftest  # noqa: F401  The suite's settings make the many small programs compile faster.
import jax
from invariances.cells import ROWS, run_row
from invariances.changes import CHANGES
from invariances.forms import FORMS
from invariances.kinds import KINDS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, names in {"--forms": FORMS, "--kinds": KINDS, "--changes": CHANGES}.items():
        parser.add_argument(option, nargs="+", choices=list(names), default=list(names))
    chosen = parser.parse_args()
    total = Counter()
    for form, kind in ROWS:
        if form not in chosen.forms or kind not in chosen.kinds:
            continue
        # A time weight's programs take far longer to optimise than to run. Other forms spend their time running.
        jax.config.update("jax_disable_most_optimizations", FORMS[form].time_weight is not None)
        started = time.process_time()
        verdicts = run_row(form, kind, chosen.changes)
        failures = {change: verdict for change, verdict in verdicts.items() if verdict not in ("holds", "refused")}
        counts = Counter("FAILS" if change in failures else verdict for change, verdict in verdicts.items())
        total += counts
        print(f"{form:20}{kind:16}{time.process_time() - started:5.1f} s  {dict(counts)}", flush=True)
        for change, verdict in failures.items():
            print(f"    {change}: {verdict}")
    print(f"{total.total()} cells in {time.process_time():.0f} s: {dict(total)}")
    sys.exit("FAILS" in total)
