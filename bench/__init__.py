"""Times torchpq beside its peers in one run, and verifies every answer: `python -m bench --help`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "examples"))  # the benchmarks share the examples' problems
