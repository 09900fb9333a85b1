"""A step of building the wheel: it notes the commit, which results and weights then record."""

import runpy
from pathlib import Path

from setuptools.command.build_py import build_py


class BuildWithCommit(build_py):
    def run(self) -> None:
        super().run()
        # By its path, since the build has none of mvref's dependencies.
        commit = runpy.run_path(str(Path(__file__).with_name("io") / "provenance.py"))["checkout_commit"]()
        note = Path(self.build_lib, "mvref", "COMMIT")
        note.unlink(missing_ok=True)  # of an earlier build
        if commit and note.parent.is_dir():
            note.write_text(commit, encoding="ascii")
