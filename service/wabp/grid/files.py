"""Grid files on disk."""

from pathlib import Path

from wabp.grid.model import Grid
from wabp.yamlfile import YamlFile


def load_grid(path: Path) -> Grid:
    return YamlFile(path).parse(Grid)
