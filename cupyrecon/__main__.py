"""python -m cupyrecon"""

import sys

from cupyrecon.cli import main

if __name__ == "__main__":
    sys.exit(main())
