"""The scripts behind the manual's tables. Run each from the repository's root with `python -m`.

With `--trial`, a script runs at tiny sizes and leaves the manual as it is.
"""

import sys
from pathlib import Path

# The data makers and the scores are those of the tests.
sys.path.append(str(Path(__file__).parent.parent / "tests"))
