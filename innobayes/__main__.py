"""`python -m innobayes`."""

import sys

from innobayes.cli import main

sys.exit(main())
