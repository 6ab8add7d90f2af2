"""`python -m torchpq`."""

import sys

from .cli import main

sys.exit(main())
