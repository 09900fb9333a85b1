"""Turn a training checkpoint into float16 safetensors, as a finished run does with its last one."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from mvref.errors import needs_torch
from mvref.io.outputs.file import output_file
from mvref.training.commands import exit_code


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.export", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--overwrite", action="store_true")
    options = vars(parser.parse_args(arguments))
    return exit_code(lambda: export(**options))


def export(checkpoint: Path, output: Path, overwrite: bool) -> None:
    with needs_torch("exporting weights"):
        from mvref.models.headers import check_finite, check_header
        from mvref.models.storage import read_weights, write_weights

    header, tensors = read_weights(checkpoint)
    check_header(header, None, checkpoint)
    check_finite(tensors, checkpoint)
    with output_file(output, overwrite, [checkpoint], keep=Path.is_file) as draft:
        write_weights(header, tensors, draft)


if __name__ == "__main__":
    sys.exit(main())
