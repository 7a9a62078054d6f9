"""Figures out to files, in the format that the name gives. Matplotlib is needed only by those who ask for one."""

from pathlib import Path
from typing import TYPE_CHECKING

from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.io.files import written_whole
from gwpdet.version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")


def require_drawable(path: Path) -> None:
    """Raise an error if a figure's format is unknown, or if Matplotlib is missing. Call it before any work.

    Args:
        path: Where the figure will be written.
    """
    if path.suffix.lower() not in _FORMATS:
        message = f"cannot tell a format from {path.name}; end it in {', '.join(_FORMATS)}"
        raise InvalidInputError(message, field="--plot")
    try:
        import matplotlib  # noqa: F401
    except ModuleNotFoundError:
        raise GwpdetError("--plot needs Matplotlib; install gwpdet with its `plot` extra") from None


def save_figure(figure: "Figure", path: Path, dots_per_inch: int) -> None:
    """Write a figure whole or not at all, with the release of gwpdet in its metadata.

    Args:
        figure: What to write.
        path: Where to write it. Its name ends in .png, .pdf or .svg.
        dots_per_inch: The resolution of a PNG.
    """
    require_drawable(path)
    file_format = path.suffix.lower().removeprefix(".")
    with written_whole(path) as draft:
        figure.savefig(draft, format=file_format, dpi=dots_per_inch, metadata={"Creator": f"gwpdet {VERSION}"})
