"""`python -m experiments CONFIG...`"""

import importlib.util
import sys

if __name__ == "__main__":
    if importlib.util.find_spec("pydantic") is None:
        sys.exit("error: the experiments need pydantic: pip install pydantic")

    from experiments.runner import main

    sys.exit(main())
