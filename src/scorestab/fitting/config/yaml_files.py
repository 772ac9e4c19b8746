"""Reading YAML configs, in any common encoding and with a bound on their size."""

import json
import re
from collections.abc import Iterator
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from scorestab._util import files
from scorestab.errors import InputError

SHIPPED_CONFIGS = Path(__file__).parents[2] / "conf"

# Both are far above any real config. They stop a data file that was named by mistake, and aliases
# that multiply each other until the memory is full.
MAX_BYTES = 2**20
MAX_NODES = 10_000

_UNDECODED = "\N{REPLACEMENT CHARACTER}"


def read_with_bases(
    path: Path, extended_by: tuple[Path, ...] = ()
) -> list[tuple[Path, dict[str, Any]]]:
    """The path and content of each config that this one `extends`, the first base first.

    The config itself comes last. `extended_by` are the configs that led here.
    """
    content = read_yaml(path)
    if path.resolve() in extended_by:
        raise InputError(f"{path} extends itself.")
    base = content.pop("extends", None)
    if not base:
        return [(path, content)]
    bases = read_with_bases(path.parent / str(base), (*extended_by, path.resolve()))
    return [*bases, (path, content)]


def read_yaml(path: Path) -> dict[str, Any]:
    """The content of one config file."""
    if not path.exists() and (SHIPPED_CONFIGS.parent / path).is_file():
        remedy = "`scorestab init` copies the shipped configs here."
        raise InputError(f"There is no file {path}. {remedy}")
    files.require_content(path)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the {MAX_BYTES >> 20} MB allowed for a config.")
    raw = path.read_bytes()
    # Bytes of a legacy encoding do no harm in a comment.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    content = parse_yaml(text, str(path))
    if _UNDECODED in repr(content):
        line = _first_undecoded_line(text)
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save it as UTF-8.")
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a config: it holds no `key: value` lines.")
    return content


def _first_undecoded_line(text: str) -> int:
    """The number of the first line that has a byte of another encoding outside its comment."""
    for number, line in enumerate(text.splitlines(), 1):
        if _UNDECODED in re.split(r"(?:^|\s)#", line)[0]:
            return number
    return 1


def parse_yaml(text: str, origin: str) -> Any:
    """Parse a list or a mapping as OmegaConf does, for which 2e-4 is a number.

    Any other text comes back as it is, and so do interpolations. `origin` names the text in errors.
    """
    return deepcopy(_parsed(text, origin))


@lru_cache  # OmegaConf is slow, and every fit reads several of the shipped configs
def _parsed(text: str, origin: str) -> Any:
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    too_large = InputError(f"{origin} expands, by its aliases, past {MAX_NODES} values.")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if any(count > MAX_NODES for count, _ in enumerate(_nodes(root))):
            raise too_large
        if not isinstance(root, yaml.CollectionNode):
            return text.strip()
        return OmegaConf.to_container(OmegaConf.create(text))
    except RecursionError:  # an alias that holds itself
        raise too_large from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from error


def _nodes(node: yaml.Node | None) -> Iterator[yaml.Node | None]:
    """Yield `node` and each value below it, once for every alias that leads there."""
    yield node
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _nodes(item)
    elif isinstance(node, yaml.MappingNode):
        for _, value in node.value:
            yield from _nodes(value)
