"""`python -m jaxcorr`."""

import sys

from jaxcorr.cli import main

sys.exit(main())
