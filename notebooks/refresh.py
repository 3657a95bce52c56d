"""Run the notebooks and store their outputs, without timings or this machine's paths.

python notebooks/refresh.py [NOTEBOOK ...]
"""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
# Python prints a warning as "path:line: Category: message", and then the line of source.
WARNING = re.compile(r"^.*?:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def execute(path: Path, folder: Path) -> nbformat.NotebookNode:
    """The notebook after a run in `folder`."""
    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}  # plots go inline
    client = NotebookClient(
        notebook, record_timing=False, coalesce_streams=True, resources={"metadata": {"path": folder}}
    )
    client.execute(env=environment)
    notebook.metadata = {"kernelspec": notebook.metadata["kernelspec"], "language_info": {"name": "python"}}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output["text"] = WARNING.sub(r"\1", output["text"])
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        print(f"Running {path.name}", flush=True)
        nbformat.write(execute(path, path.parent), path)
