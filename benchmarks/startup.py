"""`calorbus --help` beside a Python that only imports numpy."""

import subprocess
import sys
import timeit


def measure() -> None:
    def best_s(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        return min(timeit.repeat(lambda: subprocess.run(command, capture_output=True, check=True), number=1, repeat=7))

    help_s, numpy_s = best_s("-m", "calorbus", "--help"), best_s("-c", "import numpy")
    print(f"--help: {help_s:.2f} s, {help_s / numpy_s:.1f}x `import numpy`")
