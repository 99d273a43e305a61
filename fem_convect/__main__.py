"""python -m fem_convect"""

import sys

from fem_convect.cli import main

sys.exit(main())
