"""Run the tutorial's code, and refresh its output and pictures: make tutorial

The README shows the same run. The verdict rests on timings, so use an idle machine. The screenshot
of the report needs Chromium, on the PATH or named by $CHROMIUM.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TUTORIAL, IMAGES = ROOT / "docs/tutorial.md", ROOT / "docs/images"

_END_OF_BLOCK = "--- end of block ---"
_CODE_OR_MARKER = re.compile(r"^```python\n(.*?)^```|^<!-- output: (\w+) -->", re.S | re.M)
_OUTPUT = re.compile(r"(<!-- output: (\w+) -->\n).*?(<!-- /output -->)", re.S)
# The tutorial shows `fit`'s log in parts, and without its progress lines.
_PARTS_OF_THE_LOG = {
    "choices": r"^Chose .*\n",
    "forecast": r"^What to expect:\n(?:  .*\n)+",
    "training": r"^Step \d+: .*\n",
}
_COLUMNS = 100
_SCREENSHOT_SIZE = "900,1960"  # pixels, down to the picture of the solution


def run_tutorial(folder: Path) -> dict[str, str]:
    """Run the tutorial's Python blocks as one script in `folder`.

    Returns:
        For each output marker, by name, what the block above it printed.
    """
    blocks, block_above = [], {}
    for code, marker in _CODE_OR_MARKER.findall(TUTORIAL.read_text(encoding="utf-8")):
        if code:
            blocks.append(code)
        elif marker != "origin":
            block_above[marker] = len(blocks) - 1
    script = folder / "tutorial.py"
    script.write_text(f"print({_END_OF_BLOCK!r})\n".join(blocks), encoding="utf-8")

    # With an empty cache, the output is that of a reader's first run.
    settings = {"XDG_CACHE_HOME": str(folder / "cache"), "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    process = subprocess.run(
        [sys.executable, "-u", script.name],
        cwd=folder,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if process.returncode:
        raise RuntimeError(f"The tutorial's code failed:\n{process.stdout}")

    printed = process.stdout.replace(f"{folder.resolve()}{os.sep}", "").split(f"{_END_OF_BLOCK}\n")
    outputs = {name: printed[block] for name, block in block_above.items()}
    for name, pattern in _PARTS_OF_THE_LOG.items():
        outputs[name] = "".join(re.findall(pattern, outputs[name], re.M))
    if missing := [name for name, text in outputs.items() if not text]:
        raise RuntimeError(f"The tutorial printed nothing for {missing}:\n{process.stdout}")
    return outputs


def _as_code_block(name: str, output: str) -> str:
    """Wrap long lines, which a page would hide behind a scroll bar."""
    indent = "    " if name in _PARTS_OF_THE_LOG else ""
    lines = [
        textwrap.fill(line, _COLUMNS, subsequent_indent=indent) for line in output.splitlines()
    ]
    return "\n".join(["```text", *lines, "```"])


def _origin(seconds: float) -> str:
    """Say how and where the output was made."""
    processor = platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).is_file():
        names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text())
        processor = names[0] if names else processor
    return (
        "The output and the pictures on this page come from one run of `make tutorial`, which "
        f"took {seconds / 60:.1f} minutes on {os.cpu_count()} cores ({processor}). Your timings "
        "will differ, and so may some of `fit`'s choices."
    )


def _screenshot(chromium: str, page: Path, picture: Path) -> None:
    flags = ["--headless", "--disable-gpu", "--hide-scrollbars", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--disable-quic", "--disable-sync"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags += [f"--user-data-dir={profile}", f"--window-size={_SCREENSHOT_SIZE}"]
        command = [chromium, *flags, f"--screenshot={picture}", page.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def _fill(page: Path, markdown: dict[str, str]) -> None:
    """Replace what lies between each of the page's pairs of output markers."""
    text = page.read_text(encoding="utf-8")
    text = _OUTPUT.sub(lambda match: f"{match[1]}\n{markdown[match[2]]}\n\n{match[3]}", text)
    page.write_text(text, encoding="utf-8")


def main() -> None:
    """Run the tutorial, and write what it gave into the docs."""
    chromium = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    if chromium is None:
        sys.exit("The report's screenshot needs Chromium. Install it, or name it in $CHROMIUM.")
    with tempfile.TemporaryDirectory() as temporary:
        folder, began = Path(temporary), time.monotonic()
        outputs = run_tutorial(folder)
        markdown = {name: _as_code_block(name, text) for name, text in outputs.items()}
        markdown["origin"] = _origin(time.monotonic() - began)
        for page in (TUTORIAL, ROOT / "README.md"):
            _fill(page, markdown)
        shutil.copy(folder / "burgers.png", IMAGES / "burgers.png")
        _screenshot(chromium, folder / "runs/fit/0/report.html", IMAGES / "report.png")


if __name__ == "__main__":
    main()
