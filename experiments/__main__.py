"""`python -m experiments CONFIG...`"""

import importlib.util
import os
import sys

if __name__ == "__main__":
    if importlib.util.find_spec("pydantic") is None:
        sys.exit("error: the experiments need pydantic: pip install pydantic")

    from experiments.runner import INTERRUPTED, main

    status = main()
    if status == INTERRUPTED:
        # Python's own shutdown aborts if another thread is still inside XLA.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
