"""Where pandas is installed, pyarrow loads it for its first array, only to rule out a Series.

That is a tenth of the time of a small analysis, and 50 MB.
"""

import sys
from importlib.abc import MetaPathFinder


class _Absent(MetaPathFinder):
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


def keep_pandas_unloaded() -> None:
    """From now on, pyarrow works as if pandas were not installed. Not for a process that runs a user's code."""
    import pyarrow as pa

    absent = _Absent()
    sys.meta_path.insert(0, absent)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(absent)
