"""The process behind the `dask-mscle` command."""

import atexit
import gc


def main() -> None:
    # Imports make a million objects that live for good; searching them for cycles, again and
    # again and then at exit, would take a tenth of a short run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    from .cli import main as command

    command()


if __name__ == "__main__":
    main()
