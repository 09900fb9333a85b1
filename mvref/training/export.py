"""Turn a training checkpoint into float16 safetensors, as a finished run does with its last one."""

import argparse
import sys
from pathlib import Path

from mvref.errors import needs_torch
from mvref.io.outputs.file import output_file
from mvref.models.headers import Weights
from mvref.training.commands import Arguments, exit_code


def main(arguments: Arguments = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.export", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--overwrite", action="store_true")
    return exit_code(export, parser, arguments)


def export(checkpoint: Path, output: Path, overwrite: bool) -> None:
    with needs_torch("exporting weights"):
        from mvref.models.storage import write_weights

    _, header, arrays = Weights.read(checkpoint)
    with output_file(output, overwrite, [checkpoint], keep=Path.is_file) as draft:
        write_weights(header, arrays, draft)


if __name__ == "__main__":
    sys.exit(main())
