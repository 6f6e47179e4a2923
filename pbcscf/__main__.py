"""python -m pbcscf"""

import sys

from pbcscf.cli import main

sys.exit(main())
